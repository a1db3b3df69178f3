"""Find the loads, fixed outputs and DC lines of a pandapower net."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from kronflow.grid.injections import DcLines, Powers
from kronflow.grid.pandapower.costs import read_costs
from kronflow.grid.pandapower.frames import bus_positions, element_names, flags, numbers
from kronflow.grid.sites import Elements
from kronflow.model.types import Complexes, Ints, Label

LOAD_TABLES = {"load": 1, "asymmetric_load": 1, "motor": 1}
OUTPUT_TABLES = {"sgen": 1, "asymmetric_sgen": 1, "storage": -1, "ward": -1, "xward": -1}
"""Each with the sign that turns its power to that of its group."""


def stated_mva(name: str, table: pd.DataFrame) -> Complexes:
    """In pandapower's sign, with `scaling` applied."""
    if name == "motor":
        p_mw = numbers(table, "pn_mech_mw") * numbers(table, "loading_percent")
        p_mw /= numbers(table, "efficiency_percent")
        mva: Complexes = p_mw * (1 + 1j * np.tan(np.arccos(numbers(table, "cos_phi"))))
    else:
        parts = ("_a", "_b", "_c") if "asymmetric" in name else ("s" * ("ward" in name),)
        powers = [numbers(table, f"p{k}_mw") + 1j * numbers(table, f"q{k}_mvar") for k in parts]
        mva = np.sum(powers, axis=0)
    return mva if "ward" in name else mva * numbers(table, "scaling", 1.0)


def find_powers(
    net: pandapowerNet,
    tables: dict[str, int],
    units: Elements,
    bus_node: Ints,
    load_labels: tuple[Label, ...] = (),
) -> Powers:
    """The elements of these tables that are in service and no units. A load goes by its index."""
    labels: list[Label] = []
    parts = [tuple(np.zeros(0, kind) for kind in (object, np.intp, np.intp, complex, float))]
    shares = None
    for name, sign in tables.items():
        if (table := net[name]).empty:
            continue
        is_unit = np.isin(table.index, units.index[units.table == name])
        rows = np.flatnonzero(flags(table, "in_service", True) & ~is_unit)
        known = (
            (load_labels or table.index.tolist()) if name == "load" else element_names(name, table)
        )
        labels += [known[row] for row in rows.tolist()]
        bus, mva = bus_positions(net, table["bus"])[rows], sign * stated_mva(name, table)[rows]
        scaling = numbers(table, "scaling", 1.0)[rows]
        parts.append((np.full(len(rows), name, dtype=object), rows, bus, mva, scaling))
        if name == "load" and (found := voltage_dependence(table)[:, rows]).any():
            shares = found
    if shares is not None:
        shares = np.pad(shares, ((0, 0), (0, len(labels) - shares.shape[1])))
    names, rows, bus, mva, scaling = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Powers(tuple(labels), names, rows, bus, bus_node[bus], mva, scaling, shares)


def voltage_dependence(loads: pd.DataFrame) -> Complexes:
    """As `Powers.shares`."""
    p, q = (np.array([numbers(loads, f"const_{a}_{b}_percent", 0.0) for a in "iz"]) for b in "pq")
    return (p + 1j * q) / 100


def find_dc_lines(net: pandapowerNet, bus_node: Ints, labels: tuple[Label, ...]) -> DcLines:
    """As in pandapower, the sign of `p_mw` says which end sends. `min_p_mw` is our own column."""
    table = net["dcline"]
    p_mw, most_mw = numbers(table, "p_mw"), numbers(table, "max_p_mw", np.inf)
    loss_mw, share = numbers(table, "loss_mw"), numbers(table, "loss_percent") / 100
    # At 0 MW pandapower has the to end send, which matters only to the fixed loss.
    backwards = (p_mw < 0) | ((p_mw == 0) & (loss_mw != 0) & np.isnan(numbers(table, "min_p_mw")))
    either_way = (p_mw == 0) & (share == 0)
    least_mw = numbers(table, "min_p_mw")
    stated = ~np.isnan(least_mw)
    low = np.where(
        stated, np.where(backwards, -most_mw, least_mw), np.where(either_way, -most_mw, 0)
    )

    def by_end(column: str, default: float = np.nan) -> np.ndarray:
        ends = np.array([numbers(table, column.format(end), default) for end in ("from", "to")])
        return np.where(backwards, ends[::-1], ends)

    names = element_names("dcline", table)
    bus = bus_positions(net, by_end("{}_bus").ravel()).reshape(2, -1)
    lines = DcLines(
        labels=np.array([f"dcline {label}" for label in labels] or names, dtype=object),
        row=np.arange(len(table)),
        reversed=backwards,
        bus=bus,
        node=bus_node[bus],
        p_mw=np.abs(p_mw),
        min_mw=low,
        max_mw=np.where(stated & backwards, -least_mw, most_mw),
        loss_mw=loss_mw,
        loss_share=share,
        vm_set_pu=by_end("vm_{}_pu"),
        q_min_mvar=by_end("min_q_{}_mvar", -np.inf),
        q_max_mvar=by_end("max_q_{}_mvar", np.inf),
        costs=read_costs(net, names, np.where(backwards, -1.0, 1.0)).costs,
    )
    return lines.take(np.flatnonzero(flags(table, "in_service", True)))
