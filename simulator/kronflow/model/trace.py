"""Each iteration of a method, as a textbook shows it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kronflow.model.display import Block, Listing
from kronflow.model.loss import LossFormula
from kronflow.model.progress import Round
from kronflow.model.table import Column, Table
from kronflow.model.types import Label

_UNITS_SHOWN = 6
_ITERATIONS_SHOWN = 60


def trace_table(
    rounds: Sequence[Round], labels: Sequence[Label], loss: LossFormula | None
) -> Table:
    """On a network the outputs are those at the start of an iteration; in a fleet, at its end."""
    unknown = np.full(len(labels), np.nan)
    p_mw = np.array([unknown if entry.p_mw is None else entry.p_mw for entry in rounds])
    factors = 1 / (1 - (0 * p_mw if loss is None else loss.incremental(p_mw)))
    for row, entry in enumerate(rounds):
        if entry.penalty_factors is not None:
            factors[row] = entry.penalty_factors
    columns: dict[str, Column] = {"round": np.arange(1, len(rounds) + 1)}
    for name in ("system_lambda", "cost", "loss_mw", "mismatch_mw"):
        columns[name] = np.array([getattr(entry, name) for entry in rounds])
    for name, values in (("p_mw", p_mw), ("penalty_factor", factors)):
        columns |= {f"{name}:{label}": values[:, k] for k, label in enumerate(labels)}
    return Table(columns)


def trace_blocks(table: Table, labels: Sequence[Label]) -> list[Block]:
    """Of a large fleet, the units that move most."""
    moves = np.array([np.ptp(np.nan_to_num(table[f"p_mw:{label}"])) for label in labels])
    chosen = [labels[k] for k in np.sort(np.argsort(-moves, kind="stable")[:_UNITS_SHOWN])]
    which = "" if len(chosen) == len(labels) else f", of the {len(chosen)} units that move most"
    number = {"round": ("iteration", ".0f")}
    totals = {
        "system_lambda": ("lambda /MWh", ".6f"),
        "cost": ("cost /h", ".4f"),
        "loss_mw": ("loss MW", ".5f"),
        "mismatch_mw": ("mismatch MW", ".6f"),
    }
    blocks: list[Block] = [Listing(table, number | totals, "Iterations", _ITERATIONS_SHOWN)]
    for name, caption, unit, spec in (
        ("p_mw", "Outputs", " MW", ".3f"),
        ("penalty_factor", "Penalty factors", "", ".5f"),
    ):
        shown = {f"{name}:{label}": (f"{label}{unit}", spec) for label in chosen}
        values = np.array([table[column] for column in shown], dtype=float)
        if not (np.isnan(values) | (values == 1)).all():
            blocks.append(
                Listing(table, number | shown, f"{caption} by unit{which}", _ITERATIONS_SHOWN)
            )
    return blocks
