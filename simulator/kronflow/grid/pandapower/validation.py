"""Refuse, by name, what a pandapower net holds that is not modelled or cannot be right."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from kronflow.grid.pandapower.branches import emergency_unit_notes, two_ratings_notes
from kronflow.grid.pandapower.frames import element_names, flags, numbers
from kronflow.grid.pandapower.injections import voltage_dependence
from kronflow.model.errors import Fault, InputError, name_some
from kronflow.model.types import Bools
from kronflow.model.wording import Note

NOT_MODELLED = (
    *("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar"),
    *("line_dc", "load_dc", "source_dc"),
)
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_PHASES = tuple(form.format(phase) for form in ("p_{}_mw", "q_{}_mvar") for phase in "abc")
_NEEDED_NUMBERS = {
    "bus": ("vn_kv",),
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "gen": ("vm_pu", "scaling"),
    "ext_grid": ("vm_pu", "va_degree"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "asymmetric_load": (*_PHASES, "scaling"),
    "asymmetric_sgen": (*_PHASES, "scaling"),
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
MODELLED = tuple(_NEEDED_NUMBERS)
_POSITIVE = ("vn_kv", "vm_pu", "vm_from_pu", "vm_to_pu")


def refuse_unmodelled(net: pandapowerNet) -> None:
    found = [*_unmodelled(net), *_bad_values(net)]
    if found:
        error = InputError.from_faults(
            [Fault(f"{name_some(names)}: {why}") for names, why in found]
        )
        error.elements = tuple(name for names, _ in found for name in names)
        raise error


def things_left_alone(net: pandapowerNet) -> list[Note]:
    """Notes on what a plain `runpp` would not use either, or that we override."""
    notes = []
    if flags(net["controller"], "in_service").any():
        words = "the net's controllers are not run; taps and set-points stay as they are."
        notes.append(Note("controllers_idle", words))
    if net.get("user_pf_options"):
        words = f"the net's user_pf_options ({name_some(net['user_pf_options'])}) are unused."
        notes.append(Note("pf_options_unused", words))
    return notes + two_ratings_notes(net) + emergency_unit_notes(net)


def _live(name: str, table: pd.DataFrame, rows: Bools) -> list[str]:
    if not rows.any():
        return []
    return element_names(name, table, rows & flags(table, "in_service", True))


def _unmodelled(net: pandapowerNet) -> Iterator[tuple[list[str], str]]:
    for name in NOT_MODELLED:
        table = net.get(name)
        if table is not None and (names := _live(name, table, np.ones(len(table), dtype=bool))):
            cure = "Take it out of service, or replace it by a shunt, gen, impedance or dcline."
            yield names, f"FACTS devices and DC grids are not modelled. {cure}"
    load = net["load"]
    shares = voltage_dependence(load)
    if names := _live("load", load, shares.any(axis=0) & flags(load, "controllable")):
        cure = "Set its const_z_* and const_i_* percentages to 0, or controllable to False."
        yield names, f"a load cannot be both dispatched and voltage-dependent. {cure}"


def _bad_values(net: pandapowerNet) -> Iterator[tuple[list[str], str]]:
    buses = net["bus"].index
    for name, columns in _NEEDED_NUMBERS.items():
        table = net[name]
        if table.empty:
            continue
        if not table.index.is_unique:
            yield element_names(name, table, table.index.duplicated()), "the index is used twice."
        for column in set(BUS_COLUMNS).intersection(table.columns):
            unknown = ~np.isin(table[column].to_numpy(), buses)
            if unknown.any():
                yield element_names(name, table, unknown), f"its {column} is not in net.bus."
        for column in columns:
            values = numbers(table, column)
            positive = column in _POSITIVE
            if names := _live(name, table, ~np.isfinite(values) | (positive & (values <= 0))):
                yield names, f"{column} must be a {'positive' if positive else 'finite'} number."
