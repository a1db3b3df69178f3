"""Build a pandapower net that holds a MATPOWER-style network exactly."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from kronflow.grid.network import Names
from kronflow.grid.pandapower.units import POLYNOMIAL_COLUMNS, Sites
from kronflow.model.data import BusData, NetworkData
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Floats, Ints, Label

_DEFAULT_KV = 100.0
_UNRATED_KA = 99999.0
_LARGEST_INDEX = 1_000_000
"""pandapower allocates arrays as long as the largest bus index."""


def build_net(name: str, data: NetworkData, fleet: Fleet) -> tuple[pandapowerNet, Sites, Names]:
    net = pp.create_empty_network(name=name, sn_mva=data.base_mva)
    buses = data.buses
    kv = np.where(buses.vn_kv > 0, buses.vn_kv, _DEFAULT_KV)
    index = _add_buses(net, buses, kv)
    loaded = np.flatnonzero((buses.p_load_mw != 0) | (buses.q_load_mvar != 0))
    if len(loaded):
        pp.create_loads(net, index[loaded], buses.p_load_mw[loaded], buses.q_load_mvar[loaded])
    shunted = (buses.p_shunt_mw != 0) | (buses.q_shunt_mvar != 0)
    if shunted.any():
        pp.create_shunts(
            net, index[shunted], -buses.q_shunt_mvar[shunted], buses.p_shunt_mw[shunted]
        )
    branch_names = _BranchBuilder(net, data, index, kv).add_all()
    sites = _add_units(net, data, fleet, index)
    _add_costs(net, sites, fleet)
    return net, sites, Names(buses.labels, tuple(buses.labels[bus] for bus in loaded), branch_names)


def _add_buses(net: pandapowerNet, buses: BusData, kv: Floats) -> Ints:
    usable = all(isinstance(label, int) and 0 <= label < _LARGEST_INDEX for label in buses.labels)
    index = np.array(buses.labels) if usable else np.arange(len(kv))
    names = [str(label) for label in buses.labels]
    pp.create_buses(net, len(kv), kv, index=index, name=names, in_service=buses.in_service)
    net["bus"]["min_vm_pu"], net["bus"]["max_vm_pu"] = buses.vm_min_pu, buses.vm_max_pu
    if np.nan_to_num(buses.va_degree).any():
        stored = {"vm_pu": buses.vm_pu, "va_degree": buses.va_degree}
        net["res_bus"] = pd.DataFrame(stored, index=index).reindex(columns=net["res_bus"].columns)
    return index


class _BranchBuilder:
    """A plain branch is a line, and one with a ratio a trafo. What neither can hold exactly (a
    ratio with charging, or with next to no reactance) is an asymmetric impedance.
    """

    def __init__(self, net: pandapowerNet, data: NetworkData, index: Ints, kv: Floats) -> None:
        self._net, self._base_mva, self._data = net, data.base_mva, data.branches
        ends = np.array([data.branches.from_bus, data.branches.to_bus], dtype=np.intp)
        self._bus, self._kv = index[ends], kv[ends]

    def add_all(self) -> dict[str, Label]:
        data = self._data
        plain = (data.tap == 1) & (data.shift_degree == 0) & (self._kv[0] == self._kv[1])
        trafo = ~plain & (data.b_pu == 0) & (np.abs(data.x_pu) > 0.01 * np.abs(data.r_pu))
        elements = np.empty(len(plain), dtype=object)
        for name, rows, add in (
            ("line", plain, self._add_lines),
            ("trafo", trafo, self._add_trafos),
            ("impedance", ~plain & ~trafo, self._add_impedances),
        ):
            if rows.any():
                add(rows)
                table = self._net[name]
                table["name"] = [str(data.labels[row]) for row in np.flatnonzero(rows)]
                table["in_service"] = data.in_service[rows]
                table["max_loading_percent"] = np.where(data.limit[rows] > 0, 100.0, np.nan)
                table[f"limit_{data.limit_kind}"] = data.limit[rows]
                elements[rows] = [f"{name} {index}" for index in table.index]
        return dict(zip(elements, data.labels, strict=True))

    def _add_lines(self, rows: Bools) -> None:
        data, kv = self._data, self._kv[0, rows]
        ohms = kv**2 / self._base_mva
        pp.create_lines_from_parameters(
            self._net,
            *self._bus[:, rows],
            length_km=1.0,
            r_ohm_per_km=data.r_pu[rows] * ohms,
            x_ohm_per_km=data.x_pu[rows] * ohms,
            c_nf_per_km=data.b_pu[rows] / ohms / (2e-9 * np.pi * self._net["f_hz"]),
            max_i_ka=np.nan_to_num(data.limit[rows] / (np.sqrt(3) * kv), nan=_UNRATED_KA),
        )

    def _add_trafos(self, rows: Bools) -> None:
        """pandapower's hv side is MATPOWER's from side, whichever voltage is the higher."""
        data = self._data
        r_pu, x_pu, off_nominal = data.r_pu[rows], data.x_pu[rows], data.tap[rows] - 1
        sn_mva = np.nan_to_num(data.limit[rows], nan=self._base_mva)
        percent = 100 * sn_mva / self._base_mva
        pp.create_transformers_from_parameters(
            self._net,
            *self._bus[:, rows],
            sn_mva=sn_mva,
            vn_hv_kv=self._kv[0, rows],
            vn_lv_kv=self._kv[1, rows],
            vkr_percent=r_pu * percent,
            vk_percent=np.sign(x_pu) * np.hypot(r_pu, x_pu) * percent,
            pfe_kw=0.0,
            i0_percent=0.0,
            shift_degree=data.shift_degree[rows],
            tap_side="hv",
            tap_neutral=0,
            tap_pos=np.sign(off_nominal),
            tap_step_percent=100 * np.abs(off_nominal),
            tap_changer_type="Ratio",
        )

    @np.errstate(invalid="ignore")
    def _add_impedances(self, rows: Bools) -> None:
        data = self._data
        z = data.r_pu[rows] + 1j * data.x_pu[rows]
        z[z == 0] = np.nan  # Allowed while the branch is out of service.
        ratio = data.tap[rows] * np.exp(1j * np.radians(data.shift_degree[rows]))
        own = 1 / z + 0.5j * data.b_pu[rows]
        forward, backward = z * ratio.conj(), z * ratio
        at_from, at_to = own / np.abs(ratio) ** 2 - 1 / forward, own - 1 / backward
        pp.create_impedances(
            self._net, *self._bus[:, rows], forward.real, forward.imag, self._base_mva
        )
        table = self._net["impedance"]
        table["rtf_pu"], table["xtf_pu"] = backward.real, backward.imag
        table["gf_pu"], table["bf_pu"] = at_from.real, at_from.imag
        table["gt_pu"], table["bt_pu"] = at_to.real, at_to.imag


def _add_units(net: pandapowerNet, data: NetworkData, fleet: Fleet, bus_index: Ints) -> Sites:
    given = data.sites
    holds = ~np.isnan(given.vm_pu)
    slack = given.slack & holds
    if not slack.any():
        slack = holds & (np.cumsum(holds) == 1)
    tables = np.where(slack, "ext_grid", np.where(holds, "gen", "sgen")).astype(object)
    bus = bus_index[given.bus]
    p_mw = np.where(np.isnan(given.p_mw), np.clip(0, fleet.p_min_mw, fleet.p_max_mw), given.p_mw)
    for unit in np.flatnonzero(slack):
        angle = float(np.nan_to_num(data.buses.va_degree[given.bus[unit]]))
        pp.create_ext_grid(net, bus[unit], given.vm_pu[unit], angle)
    if (gens := tables == "gen").any():
        pp.create_gens(net, bus[gens], p_mw[gens], given.vm_pu[gens], controllable=True)
    if (sgens := tables == "sgen").any():
        q_mvar = np.nan_to_num(given.q_mvar[sgens])
        pp.create_sgens(net, bus[sgens], p_mw[sgens], q_mvar, controllable=True)
    index = np.zeros(len(fleet), dtype=np.intp)
    for name in set(tables):
        units, table = tables == name, net[name]
        index[units] = table.index
        table["name"] = [str(label) for label in fleet.names(units)]
        table["min_p_mw"], table["max_p_mw"] = fleet.p_min_mw[units], fleet.p_max_mw[units]
        table["min_q_mvar"], table["max_q_mvar"] = given.q_min_mvar[units], given.q_max_mvar[units]
    return Sites(tables, index, given.p_mw)


def _add_costs(net: pandapowerNet, sites: Sites, fleet: Fleet) -> None:
    """Two columns of our own hold what pandapower's lack: a cubic term, and a curve's offset."""
    costs = fleet.costs
    plain = np.ones(len(fleet), dtype=bool)
    for unit, curve in costs.piecewise.items():
        plain[unit] = False
        slopes = curve.slopes + costs.c1[unit]
        points = np.column_stack([curve.p_mw[:-1], curve.p_mw[1:], slopes]).tolist()
        offset = costs.c0[unit] + curve.cost[0] - curve.slopes[0] * curve.p_mw[0]
        pp.create_pwl_cost(
            net, sites.index[unit], sites.table[unit], points, check=False, offset_eur=offset
        )
    table = pd.DataFrame(0.0, index=range(plain.sum()), columns=net["poly_cost"].columns)
    table["element"], table["et"] = sites.index[plain], sites.table[plain]
    for column, values in zip(
        POLYNOMIAL_COLUMNS, (costs.c0, costs.c1, costs.c2, costs.c3), strict=True
    ):
        if column in table or values.any():
            table[column] = values[plain]
    net["poly_cost"] = table
