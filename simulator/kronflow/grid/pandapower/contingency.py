"""pandapower's own power flow after an outage: the element is switched off in a copy of the net."""

from __future__ import annotations

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from kronflow.grid.contingency.after import BaseCase, PostContingency
from kronflow.grid.contingency.events import Outage
from kronflow.grid.loading import loadings
from kronflow.grid.network import Network
from kronflow.grid.pandapower.frames import numbers, put
from kronflow.grid.pandapower.internals import working_copy
from kronflow.grid.pandapower.solved import FlowResults, FlowToRun
from kronflow.grid.pandapower.units import UNIT_TABLES
from kronflow.grid.pandapower.writing import current_net, with_voltages_reached, write_outputs
from kronflow.model.fleet import OPTIONAL_COLUMNS
from kronflow.model.types import Complexes, Floats


class OutageNet:
    """The net of a base case, in which every slack is an ext_grid at its base-case angle."""

    def __init__(self, base: BaseCase, enforce_q_limits: bool) -> None:
        self._network, self._enforce_q_limits = base.network, enforce_q_limits
        self._net = net = current_net(base.network)
        sites, self._ext_grids = base.network.sites_in_net, dict[int, int]()
        for unit in base.model.separations.slack_units.tolist():
            index = sites.index[unit]
            if sites.table[unit] == "gen":
                net["gen"].loc[index, "in_service"] = False
                index = pp.create_ext_grid(net, net["gen"].loc[index, "bus"])
            angle = np.angle(base.v[base.network.unit_node[unit]], deg=True)
            net["ext_grid"].loc[index, "va_degree"], self._ext_grids[unit] = angle, index

    def flow_after(self, after: PostContingency, v: Complexes) -> FlowToRun:
        """From the voltages `v` by node. `runpp` itself finds which buses are still supplied."""
        network, outage, v = self._network, after.outage, np.append(v, np.nan)
        if self._enforce_q_limits:
            network = with_voltages_reached(network, np.abs(v))
        tables = {*UNIT_TABLES, "dcline", *network.branches.table[list(outage.branches)]}
        net = working_copy(self._net, tables)
        write_outputs(net, network, after.redispatch[0])
        rows = net["ext_grid"].index.get_indexer(list(self._ext_grids.values()))
        put(net["ext_grid"], rows, vm_pu=network.sites.vm_set_pu[list(self._ext_grids)])
        self._switch_off(net, after)
        return FlowToRun(net, network, v)

    def _switch_off(self, net: pandapowerNet, after: PostContingency) -> None:
        network, outage, separation = self._network, after.outage, after.separation
        sites, branches = network.sites_in_net, network.branches
        if outage.branches:
            table = net[branches.table[outage.position]]
            row = table.index[branches.row[outage.position]]
            if outage.opened:
                table.loc[row, "in_service"] = False
            else:
                table.loc[row, "parallel"] -= 1
        for unit in separation.stopped_units.tolist():
            if unit in self._ext_grids:
                net["ext_grid"].loc[self._ext_grids[unit], "in_service"] = False
            elif outage.kind == "unit":
                net[sites.table[unit]].loc[sites.index[unit], "in_service"] = False
        # pandapower would let the far end of a DC line run on, with its near end de-energised.
        for row in network.dc_lines.row[separation.stopped_dc_lines].tolist():
            net["dcline"].loc[net["dcline"].index[row], "in_service"] = False
        for unit in separation.slack_units.tolist():
            if unit not in self._ext_grids:
                net["gen"].loc[sites.index[unit], "slack"] = True


def state_after(outage: Outage, results: FlowResults) -> tuple[Floats, Floats]:
    """The voltage by bus and the loading by branch."""
    network, vm_pu = results.network, np.abs(results.bus_voltages())
    loading = loadings(network, results.branch_powers(), vm_pu[network.branches.bus])
    if outage.lost_share < 1:
        loading[outage.position] /= outage.share_left(outage.position)
    return vm_pu, np.nan_to_num(loading)


def restore_ext_grids(net: pandapowerNet, network: Network) -> None:
    """In a solved net, turn the gens that stand for further ext_grids back, at their angles."""
    further = network.further_ext_grids
    grids, gens = network.sites.index[further], network.sites_in_net.index[further]
    table, rows = net["ext_grid"], net["ext_grid"].index.get_indexer(grids)
    stand_ins, results = net["gen"].loc[gens], net["res_gen"].loc[gens]
    for column in ("vm_pu", "min_p_mw", "max_p_mw", *OPTIONAL_COLUMNS):
        put(table, rows, **{column: numbers(stand_ins, column)})
    put(table, rows, va_degree=numbers(results, "va_degree"))
    table.loc[grids, "in_service"] = True
    net["res_ext_grid"].loc[grids, ["p_mw", "q_mvar"]] = results[["p_mw", "q_mvar"]].to_numpy()
    net["gen"], net["res_gen"] = net["gen"].drop(gens), net["res_gen"].drop(gens)
    for grid, gen in zip(grids.tolist(), gens.tolist(), strict=True):
        for costs in (net["poly_cost"], net["pwl_cost"]):
            own = (costs["et"] == "gen") & (costs["element"] == gen)
            costs.loc[own, "et"], costs.loc[own, "element"] = "ext_grid", grid
        if (extras := net.get("kronflow_units")) is not None:
            extras.loc[extras["unit"] == f"gen {gen}", "unit"] = f"ext_grid {grid}"
