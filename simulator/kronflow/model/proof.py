"""What is known about how close an answer is to the global optimum, and the words for it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from kronflow.model.number_formats import format_gap, format_money
from kronflow.model.wording import Note

DEFAULT_GAP = 1e-6
PROVED_PERIODS = 48
"""A longer schedule is proved only under `--prove`."""
PROOF_NOTES = ("not_proved", "time_limit", "interrupted", "relaxation_too_large")


@dataclass(frozen=True)
class Proof:
    lower_bound: float | None = None
    proved: bool = False
    covers: str | None = None
    """In words: the voltages for which the bound holds."""
    notes: tuple[Note, ...] = ()

    def added_to(self, notes: Iterable[Note]) -> tuple[Note, ...]:
        """A search's remark that it has no global proof gives way to one."""
        kept = (note for note in notes if not (self.proved and note.code == "local_choice"))
        return (*kept, *self.notes)


def is_within_gap(cost: float, lower_bound: float | None, gap: float) -> bool:
    return lower_bound is not None and cost - lower_bound <= gap * max(abs(cost), 1e-9)


def optimality_words(result: Any) -> str:
    """For the headline of a dispatch or a schedule."""
    if not result.proved or result.status == "optimal":
        return str(result.status).replace("_", " ")
    return "proved optimal" + f" (gap {format_gap(result.gap)})" * (result.gap > DEFAULT_GAP)


def lower_bound_fact(result: Any, per: str) -> tuple[str, str]:
    """Of a dispatch or a schedule that has a lower bound."""
    words = f"{format_money(result.lower_bound)}{per} (gap {format_gap(result.gap)})"
    return "Lower bound", words + covered(result.proof_covers)


def covered(voltages: str | None) -> str:
    return "" if voltages is None else f", for {voltages}"
