"""Build a pandapower net that represents a MATPOWER-style network exactly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from kronflow.grid.network import Names
from kronflow.grid.pandapower.costs import write_costs
from kronflow.grid.pandapower.frames import flags
from kronflow.grid.pandapower.injections import find_dc_lines
from kronflow.grid.pandapower.internals import empty_net, working_copy
from kronflow.grid.pandapower.units import OPEN_MW, read_sites
from kronflow.grid.pandapower.writing import write_dc_lines
from kronflow.grid.sites import Elements, Sites
from kronflow.model.data import BusData, CapabilityCurve, DcLineData, NetworkData, SiteData
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Floats, Ints, Label

_DEFAULT_KV = 100.0
_UNRATED_KA = 99999.0
_LARGEST_INDEX = 1_000_000
"""pandapower allocates arrays as long as the largest bus index."""


def build_net(name: str, data: NetworkData, fleet: Fleet) -> tuple[pandapowerNet, Sites, Names]:
    net = empty_net()
    net["name"], net["sn_mva"] = name, data.base_mva
    buses = data.buses
    kv = np.where(buses.vn_kv > 0, buses.vn_kv, _DEFAULT_KV)
    index = _add_buses(net, buses, kv, data.solved_buses > 0)
    loaded = _add_loads(net, buses, index)
    shunted = (buses.p_shunt_mw != 0) | (buses.q_shunt_mvar != 0)
    if shunted.any():
        pp.create_shunts(
            net, index[shunted], -buses.q_shunt_mvar[shunted], buses.p_shunt_mw[shunted]
        )
    branch_names = _BranchBuilder(net, data, index, kv).add_all()
    units = _add_units(net, data, fleet, index)
    write_costs(net, units, np.ones(len(fleet), np.intp), p=fleet.costs, q=data.sites.q_costs)
    if data.sites.capability:
        _add_capability(net, data.sites, fleet, units)
    if data.dc_lines is not None:
        _add_dc_lines(net, data.dc_lines, index)
    load_names = tuple(buses.labels[bus] for bus in loaded)
    names = Names(
        buses.labels, load_names, branch_names, data.dc_lines.labels if data.dc_lines else ()
    )
    net = working_copy(net)  # Copying merges each table's columns, which speeds up later copies.
    return net, replace(read_sites(net, units), base_case_mw=data.sites.p_mw), names


def _add_buses(net: pandapowerNet, buses: BusData, kv: Floats, solved: bool) -> Ints:
    usable = all(isinstance(label, int) and 0 <= label < _LARGEST_INDEX for label in buses.labels)
    index = np.array(buses.labels) if usable else np.arange(len(kv))
    names = _names(buses.labels, buses.names)
    pp.create_buses(net, len(kv), kv, index=index, name=names, in_service=buses.in_service)
    net["bus"]["min_vm_pu"], net["bus"]["max_vm_pu"] = buses.vm_min_pu, buses.vm_max_pu
    if buses.areas is not None:
        net["bus"]["area"] = pd.Series(buses.areas, index, dtype=object)
    if solved or np.nan_to_num(buses.va_degree).any():
        stored = {"vm_pu": buses.vm_pu, "va_degree": buses.va_degree}
        net["res_bus"] = pd.DataFrame(stored, index=index).reindex(columns=net["res_bus"].columns)
    return index


def _names(labels: Sequence[Label], names: Sequence[str] | None) -> list[str]:
    return [name or str(label) for label, name in zip_longest(labels, names or ())]


def _add_loads(net: pandapowerNet, buses: BusData, index: Ints) -> Ints:
    """One for each bus that has any. The positions of those buses are returned."""
    loaded = np.flatnonzero((buses.p_load_mw != 0) | (buses.q_load_mvar != 0))
    if not len(loaded):
        return loaded
    p_mw, q_mvar = buses.p_load_mw[loaded], buses.q_load_mvar[loaded]
    pp.create_loads(net, index[loaded], p_mw, q_mvar)
    for kind, mva in (("i", buses.current_load_mva), ("z", buses.impedance_load_mva)):
        if mva is not None:
            for side, part, whole in (("p", mva.real, p_mw), ("q", mva.imag, q_mvar)):
                share = part[loaded] / np.where(whole == 0, np.inf, whole)
                net["load"][f"const_{kind}_{side}_percent"] = 100 * share
    return loaded


class _BranchBuilder:
    """A plain branch becomes a line, and one with a tap ratio a trafo.

    What neither can represent exactly becomes an asymmetric impedance: a ratio with line charging
    or with almost no reactance, or a shunt at one end.
    """

    def __init__(self, net: pandapowerNet, data: NetworkData, index: Ints, kv: Floats) -> None:
        self._net, self._base_mva, self._data = net, data.base_mva, data.branches
        ends = np.array([data.branches.from_bus, data.branches.to_bus], dtype=np.intp)
        self._bus, self._kv = index[ends], kv[ends]
        shunts = (data.branches.from_shunt_pu, data.branches.to_shunt_pu)
        self._shunts = np.array([np.zeros(ends.shape[1]) if y is None else y for y in shunts])

    def add_all(self) -> dict[str, Label]:
        data = self._data
        plain = (data.tap == 1) & (data.shift_degree == 0) & (self._kv[0] == self._kv[1])
        trafo = ~plain & (data.b_pu == 0) & (np.abs(data.x_pu) > 0.01 * np.abs(data.r_pu))
        plain, trafo = (rows & ~self._shunts.any(axis=0) for rows in (plain, trafo))
        elements, names = np.empty(len(plain), dtype=object), _names(data.labels, data.names)
        for name, rows, add in (
            ("line", plain, self._add_lines),
            ("trafo", trafo, self._add_trafos),
            ("impedance", ~plain & ~trafo, self._add_impedances),
        ):
            if rows.any():
                add(rows)
                table = self._net[name]
                table["name"] = [names[row] for row in np.flatnonzero(rows)]
                table["in_service"] = data.in_service[rows]
                table["max_loading_percent"] = np.where(data.limit[rows] > 0, 100.0, np.nan)
                table[f"limit_{data.limit_kind}"] = data.limit[rows]
                for column, values in (
                    ("emergency_limit", data.emergency_limit),
                    ("min_angle_degree", data.angle_min_degree),
                    ("max_angle_degree", data.angle_max_degree),
                ):
                    if values is not None and not np.isnan(values[rows]).all():
                        table[column] = values[rows]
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
        own = 1 / z + 0.5j * data.b_pu[rows] + self._shunts[:, rows]
        forward, backward = z * ratio.conj(), z * ratio
        at_from, at_to = own[0] / np.abs(ratio) ** 2 - 1 / forward, own[1] - 1 / backward
        pp.create_impedances(
            self._net, *self._bus[:, rows], forward.real, forward.imag, self._base_mva
        )
        table = self._net["impedance"]
        table["rtf_pu"], table["xtf_pu"] = backward.real, backward.imag
        table["shift_degree"] = data.shift_degree[rows]
        table["gf_pu"], table["bf_pu"] = at_from.real, at_from.imag
        table["gt_pu"], table["bt_pu"] = at_to.real, at_to.imag


def _add_units(net: pandapowerNet, data: NetworkData, fleet: Fleet, bus_index: Ints) -> Elements:
    given = data.sites
    controls_voltage = ~np.isnan(given.vm_pu)
    slack = given.slack & controls_voltage
    if not slack.any():
        slack = controls_voltage & (np.cumsum(controls_voltage) == 1)
    tables = np.where(slack, "ext_grid", np.where(controls_voltage, "gen", "sgen")).astype(object)
    bus = bus_index[given.bus]
    p_mw = np.where(np.isnan(given.p_mw), np.clip(0, fleet.p_min_mw, fleet.p_max_mw), given.p_mw)
    for unit in np.flatnonzero(slack):
        angle = float(np.nan_to_num(data.buses.va_degree[given.bus[unit]]))
        pp.create_ext_grid(net, bus[unit], given.vm_pu[unit], angle, controllable=True)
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
        if given.q_per_p is not None and not np.isnan(given.q_per_p[units]).all():
            table["q_per_mw"] = given.q_per_p[units]
    return Elements(tables, index)


def _capability(curve: CapabilityCurve, box: Floats, ends_mw: Floats) -> Floats:
    """Columns of P, Qmin and Qmax: the curve's two lines, cut by the fixed reactive limits."""
    edges = np.array([curve.q_min_mvar, curve.q_max_mvar])
    first_mw, slopes = curve.p_mw[0], np.diff(edges)[:, 0] / np.diff(curve.p_mw)
    with np.errstate(all="ignore"):
        corners = first_mw + (box - edges[:, 0]) / slopes
    low_mw, high_mw = np.clip(ends_mw, -OPEN_MW, OPEN_MW)
    inner = corners[(corners > low_mw) & (corners < high_mw)]
    # Both lines may meet the plain range at one output, which must not become two points.
    p_mw = np.unique([low_mw, *np.round(inner, 9), high_mw])
    low, high = edges[:, :1] + slopes[:, None] * (p_mw - first_mw)
    return np.column_stack([p_mw, np.fmax(low, box[0]), np.fmin(high, box[1])])


def _add_capability(net: pandapowerNet, given: SiteData, fleet: Fleet, units: Elements) -> None:
    parts: list[Floats] = []
    for unit, curve in given.capability.items():
        box = np.array([given.q_min_mvar[unit], given.q_max_mvar[unit]])
        points = _capability(curve, box, np.array([fleet.p_min_mw[unit], fleet.p_max_mw[unit]]))
        parts.append(np.insert(points, 0, len(parts), axis=1))
        table, index = net[units.table[unit]], units.index[unit]
        table["reactive_capability_curve"] = flags(table, "reactive_capability_curve")
        table.loc[index, "reactive_capability_curve"] = True
        table.loc[index, "id_q_capability_characteristic"] = len(parts) - 1
    columns = ["id_q_capability_curve", "p_mw", "q_min_mvar", "q_max_mvar"]
    net["q_capability_curve_table"] = pd.DataFrame(np.vstack(parts), columns=columns)


def _add_dc_lines(net: pandapowerNet, data: DcLineData, bus_index: Ints) -> None:
    ends = np.array([data.from_bus, data.to_bus])
    for k, label in enumerate(data.labels):
        pp.create_dcline(net, *bus_index[ends[:, k]], 1.0, 0.0, 0.0, 1.0, 1.0, name=str(label))
    for side, limits in (("min", data.q_min_mvar), ("max", data.q_max_mvar)):
        net["dcline"][f"{side}_q_from_mvar"], net["dcline"][f"{side}_q_to_mvar"] = limits
    lines = find_dc_lines(net, np.arange(len(bus_index)), ())
    net["dcline"]["min_p_mw"] = 0.0
    stated = replace(
        lines,
        p_mw=data.p_mw,
        min_mw=np.nan_to_num(data.p_min_mw, nan=-OPEN_MW),
        max_mw=np.nan_to_num(data.p_max_mw, nan=OPEN_MW),
        loss_mw=data.loss_mw,
        loss_share=data.loss_fraction,
        vm_set_pu=data.vm_pu,
        costs=data.costs or lines.costs,
    )
    write_dc_lines(net, stated)
