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
        """The notes with those of the proof. Once proved, an optimum is no longer called local."""
        kept = (note for note in notes if not (self.proved and note.code == "local_choice"))
        return (*kept, *self.notes)


def is_within_gap(cost: float, lower_bound: float | None, gap: float) -> bool:
    return lower_bound is not None and cost - lower_bound <= gap * max(abs(cost), 1e-9)


def optimality_words(result: Any) -> str:
    """For the headline of a dispatch or a schedule."""
    if not result.proved or result.status == "optimal":
        return str(result.status).replace("_", " ")
    return "proved optimal" + f" (gap {format_gap(result.gap)})" * (result.gap > DEFAULT_GAP)


def objective_facts(result: Any, per: str) -> list[tuple[str, str]]:
    """What a dispatch or a schedule minimises, if that is more than its cost; and the bound on it.

    Under an emission price nothing bounds the cost alone, since a dirtier answer costs less.
    """
    facts, bounded, share_of = [], "", ""
    if result.emission_cost:
        total, part = map(format_money, (result.cost + result.emission_cost, result.emission_cost))
        facts.append(("Objective", f"{total}{per}: the cost, plus {part} for the priced emissions"))
        bounded, share_of = " on the objective", " of the cost"
    if result.lower_bound is not None:
        bound, gap = format_money(result.lower_bound + result.emission_cost), format_gap(result.gap)
        words = f"{bound}{per}{bounded} (gap {gap}{share_of}){covered(result.proof_covers)}"
        facts.append(("Lower bound", words))
    return facts


def covered(voltages: str | None) -> str:
    return "" if voltages is None else f", for {voltages}"
