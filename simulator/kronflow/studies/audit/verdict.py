"""What the audits of a dispatch and of a schedule have in common."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kronflow.grid.case import Case
from kronflow.model.check import Check
from kronflow.model.display import Block, Facts, Listing, Presentable, Title, note_remarks
from kronflow.model.fleet import Fleet
from kronflow.model.number_formats import format_money, format_quantity
from kronflow.model.proof import PROOF_NOTES, covered
from kronflow.model.table import Table
from kronflow.model.types import Floats
from kronflow.model.violation import Violation
from kronflow.model.wording import Note


@dataclass(frozen=True)
class Tolerance:
    unit_mw: float
    """On one unit's limits, ramps and zones."""
    balance_mw: float

    @classmethod
    def for_outputs(cls, p_mw: Floats, given_mw: float | None) -> Tolerance:
        """The given tolerance, or else the error that rounding to the outputs' decimals explains.

        Whole numbers are taken as meant exactly, like a unit at its limit.
        """
        if given_mw is not None:
            return cls(given_mw, given_mw)
        # Three decimals are the finest forgiven, or more where the outputs are mere kW.
        finest = max(3, 4 - math.floor(math.log10(np.abs(p_mw).max() or 1.0)))
        exact = (d for d in range(finest) if np.abs(p_mw - p_mw.round(d)).max() < 1e-12)
        half_digit, count = 0.5 * 10.0 ** -(next(exact, 0) or min(finest, 6)), p_mw.shape[-1]
        # The sum of n rounding errors stays within 2.3 sqrt(n) of them, at four sigma.
        return cls(half_digit * (1 + 1e-6), half_digit * min(1.05 * count, 2.3 * count**0.5))

    def __str__(self) -> str:
        return f"{self.balance_mw:.2g} MW on the balance, {self.unit_mw:.2g} MW on a unit"


def bound_of(best: Any, emission_price: float | None) -> dict[str, Any]:
    """The fields of a verdict that come from the proof of the optimum, a dispatch or a schedule.

    Under a price on emissions there is no bound on money alone, as a dirtier answer costs less.
    """
    if emission_price:
        return {"emissions_priced": True}
    return {"lower_bound": best.lower_bound, "proof_covers": best.proof_covers}


def set_point_notes(case: Case, source: Any) -> tuple[Note, ...]:
    if case.network is None:
        return ()
    from kronflow.studies.operating_point import read_given_set_points, unused_set_point_notes

    return unused_set_point_notes(case, read_given_set_points(case, source))


def notes_on_proof(best: Any) -> tuple[Note, ...]:
    """Why `--prove` has not proved the optimum."""
    reasons = [note for note in best.notes if note.code in PROOF_NOTES]
    return tuple(reasons) if any(note.code == "not_proved" for note in reasons) else ()


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Presentable):
    case: str
    cost: float
    check: Check
    tolerance: Tolerance
    optimum_cost: float | None
    fleet: Fleet
    notes: tuple[Note, ...]
    emission_t: float | None = field(default=None, kw_only=True)
    lower_bound: float | None = field(default=None, kw_only=True)
    """Nothing that meets the demand within every enforced limit costs less. None if unknown."""
    proof_covers: str | None = field(default=None, kw_only=True)
    emissions_priced: bool = field(default=False, kw_only=True)
    """If so, the optimum minimises more than `cost`, and a cheaper answer may be worse."""

    @property
    def ok(self) -> bool:
        return self.check.ok

    @property
    def exit_code(self) -> int:
        return 0 if self.ok else 1

    @property
    def balance_error_mw(self) -> float:
        """Generation less demand and losses; in a schedule, that of the worst period."""
        return self.check.balance_error_mw

    @property
    def violations(self) -> tuple[Violation, ...]:
        return self.check.violations

    @property
    def excess_cost(self) -> float | None:
        return None if self.optimum_cost is None else self.cost - self.optimum_cost

    def tables(self) -> dict[str, Table]:
        found = [vars(violation) for violation in self.violations]
        return {"violations": Table.from_records(found, "kind", "element", "period")}

    def _fields(self) -> dict[str, Any]:
        names = (
            *("case", "ok", "cost", "loss_mw", "balance_error_mw", "violations", "tolerance"),
            *("optimum_cost", "excess_cost", "distance_mw", "emission_t", "notes"),
            *("lower_bound", "proof_covers"),
        )
        return {name: getattr(self, name) for name in names}

    def _blocks(
        self, what: str, listing: Listing, facts: list[tuple[str, str]], per: str
    ) -> list[Block]:
        if self.emission_t is not None:
            facts = [*facts, ("Emissions", f"{format_quantity(self.emission_t)} t{per.strip()}")]
        facts = [*facts, ("Tolerance", str(self.tolerance))]
        if (excess := self.excess_cost) is not None and self.optimum_cost is not None:
            side = f"this is {format_money(abs(excess))} {'above' if excess >= 0 else 'below'} it"
            if self.emissions_priced:
                side += ", before the price of emissions"
            elif excess < 0:
                side += ", by rounding" if self.ok else ", by violating limits"
            facts.append(("Optimum", f"{format_money(self.optimum_cost)}{per}; {side}"))
        verdict = "passes the audit" if self.ok else "FAILS the audit"
        if self.ok and self.check.scope:
            verdict += f" only for {self.check.scope}"
        if self.lower_bound is not None:
            words = f"{format_money(self.lower_bound)}{per}{covered(self.proof_covers)}"
            if self.cost < self.lower_bound and not self.ok:
                words += f"; no feasible {what} can cost as little as this one"
            facts.append(("Lower bound", words))
        return [
            Title(f"{self.case}: the {what} {verdict}"),
            listing,
            Facts(facts),
            *self.check.blocks(most=20),
            *note_remarks(self.notes),
        ]
