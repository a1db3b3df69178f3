"""Refuse, by name, what a pandapower net holds that is not modelled or cannot be right."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from kronflow.grid.pandapower.frames import element_names, flags, numbers
from kronflow.model.errors import Fault, InputError, name_some
from kronflow.model.types import Bools

_NOT_MODELLED = (
    *("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar"),
    *("line_dc", "load_dc", "source_dc"),
)
_VOLTAGE_DEPENDENCE = tuple(f"const_{a}_{b}_percent" for a in "zi" for b in "pq")
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_NEEDED_NUMBERS = {
    "bus": ("vn_kv",),
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "gen": ("vm_pu", "scaling"),
    "ext_grid": ("vm_pu", "va_degree"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"),
    "xward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar", "vm_pu"),
    "motor": ("pn_mech_mw", "cos_phi", "efficiency_percent", "loading_percent", "scaling"),
    "dcline": ("p_mw", "loss_percent", "loss_mw", "vm_from_pu", "vm_to_pu"),
    "line": (),
    "trafo": (),
    "trafo3w": (),
    "impedance": (),
    "switch": (),
}
_POSITIVE = ("vn_kv", "vm_pu", "vm_from_pu", "vm_to_pu")


def refuse_unmodelled(net: pandapowerNet) -> None:
    found = [*_unmodelled(net), *_bad_values(net)]
    if found:
        error = InputError.from_faults(
            [Fault(f"{name_some(names)}: {why}") for names, why in found]
        )
        error.elements = tuple(name for names, _ in found for name in names)
        raise error


def things_left_alone(net: pandapowerNet) -> list[str]:
    """Notes on what a plain `runpp` would not use either, or that we override."""
    notes = []
    if flags(net["controller"], "in_service").any():
        notes.append("the net's controllers are not run; taps and set-points stay as they are.")
    if net.get("user_pf_options"):
        notes.append(f"the net's user_pf_options ({name_some(net['user_pf_options'])}) are unused.")
    return notes


def _live(name: str, table: pd.DataFrame, rows: Bools) -> list[str]:
    if not rows.any():
        return []
    return element_names(name, table, rows & flags(table, "in_service", True))


def _unmodelled(net: pandapowerNet) -> Iterator[tuple[list[str], str]]:
    for name in _NOT_MODELLED:
        table = net.get(name)
        if table is not None and (names := _live(name, table, np.ones(len(table), dtype=bool))):
            cure = "Take it out of service, or replace it by a shunt, gen, impedance or dcline."
            yield names, f"FACTS devices and DC grids are not modelled. {cure}"
    load = net["load"]
    dependent = np.any([flags(load, column) for column in _VOLTAGE_DEPENDENCE], axis=0)
    if names := _live("load", load, dependent):
        cure = "Set the const_z_* and const_i_* percentages to 0, or use a shunt."
        yield names, f"voltage-dependent loads are not modelled. {cure}"


def _bad_values(net: pandapowerNet) -> Iterator[tuple[list[str], str]]:
    buses = net["bus"].index
    for name, columns in _NEEDED_NUMBERS.items():
        table = net[name]
        if table.empty:
            continue
        if not table.index.is_unique:
            yield element_names(name, table, table.index.duplicated()), "the index is used twice."
        for column in set(_BUS_COLUMNS).intersection(table.columns):
            unknown = ~np.isin(table[column].to_numpy(), buses)
            if unknown.any():
                yield element_names(name, table, unknown), f"its {column} is not in net.bus."
        for column in columns:
            values = numbers(table, column)
            positive = column in _POSITIVE
            if names := _live(name, table, ~np.isfinite(values) | (positive & (values <= 0))):
                yield names, f"{column} must be a {'positive' if positive else 'finite'} number."


def refuse_unmodelled_q_limits(net: pandapowerNet) -> None:
    """Reactive limits that `--enforce-q-limits` would otherwise pass over."""
    gen, dcline = net["gen"], net["dcline"]
    columns = [f"{side}_q_{end}_mvar" for side in ("min", "max") for end in ("from", "to")]
    limited = np.logical_or.reduce([np.isfinite(numbers(dcline, column)) for column in columns])
    names = _live("gen", gen, flags(gen, "reactive_capability_curve"))
    if names := names + _live("dcline", dcline, limited):
        raise InputError(
            f"{name_some(names)}: capability curves and the reactive limits of dclines cannot be "
            "enforced. Use min_q_mvar and max_q_mvar on gens alone, or drop --enforce-q-limits.",
            elements=names,
        )
