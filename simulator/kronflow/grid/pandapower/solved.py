"""Put a dispatch into a copy of the net, and let pandapower solve it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from kronflow.grid.network import Network
from kronflow.grid.pandapower.frames import numbers
from kronflow.grid.pandapower.internals import lowest_vm_pu, working_copy
from kronflow.grid.pandapower.units import CONSUMERS, UNIT_TABLES
from kronflow.model.types import Bools, Complexes, Floats


def run_pandapower(
    network: Network, p_mw: Floats, v: Complexes, released: Bools | None = None
) -> pandapowerNet | None:
    """`runpp` on the dispatch, starting from the voltages `v` by node; None if it fails.

    The `released` units have given up their voltage, and get the one in `v` as their set-point.
    """
    net = working_copy(network.net, UNIT_TABLES)
    loads = network.loads
    _set(net, "load", loads.row, p_mw=loads.mva.real, q_mvar=loads.mva.imag, scaling=1.0)
    bus_v = v[network.bus_node]
    for table, units, rows in network.sites.rows(net):
        if table == "ext_grid":
            continue
        if table != "gen":
            q_mvar = numbers(net[table], "q_mvar") * numbers(net[table], "scaling", 1.0)
            _set(net, table, rows, q_mvar=q_mvar[rows])
        elif released is not None and (free := released[units]).any():
            _set(net, table, rows[free], vm_pu=np.abs(bus_v[network.unit_bus[units[free]]]))
        _set(net, table, rows, p_mw=(-1 if table in CONSUMERS else 1) * p_mw[units], scaling=1.0)
    start = np.nan_to_num(bus_v, nan=1.0)
    rounding_mva = max(float(island.circuit.tolerance_mva.max()) for island in network.islands)
    # pandapower guesses the angles of hidden buses itself, at times so badly that only its own
    # DC start leads to the solution.
    for angles in (np.angle(start, deg=True).tolist(), "dc"):
        with suppress(pp.LoadflowNotConverged), np.errstate(all="ignore"):
            pp.runpp(
                net,
                init_vm_pu=np.abs(start).tolist(),  # Arrays fail on a net with hidden buses.
                init_va_degree=angles,
                tolerance_mva=max(1e-8, 4 * rounding_mva) / network.base_mva,
                max_iteration=30,
                lightsim2grid=False,
                numba=False,  # Compiling would cost seconds, and save a few milliseconds.
            )
            if abs(lowest_vm_pu(net) - np.nanmin(np.abs(v))) < 1e-6:
                break
    return net if net["converged"] else None


def unit_results(network: Network, net: pandapowerNet) -> Complexes:
    """Each unit's MW and Mvar in the solved net, positive for generation."""
    power = np.empty(len(network.unit_bus), dtype=complex)
    for table, units, rows in network.sites.rows(net):
        results = net[f"res_{table}"]
        given = numbers(results, "p_mw") + 1j * numbers(results, "q_mvar")
        power[units] = (-1 if table in CONSUMERS else 1) * given[rows]
    return power


def _set(net: pandapowerNet, table: str, rows: np.ndarray, **columns: Floats | float) -> None:
    for name, values in columns.items():
        column = numbers(net[table], name)
        if (column[rows] != values).any():
            column[rows] = values
            net[table][name] = column
