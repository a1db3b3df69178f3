"""Bound the cost of one period or of many: by the certificate, and by the relaxation if asked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kronflow.checks.ac import BALANCE_TOLERANCE_MW
from kronflow.checks.bound.certificate import certificate, dual_at, uniform_price_bound
from kronflow.checks.bound.curves import sum_rounded_down
from kronflow.checks.bound.problem import QuadraticProblem
from kronflow.grid.case import Case
from kronflow.grid.shadow_prices import ShadowPrices
from kronflow.model.check import Check
from kronflow.model.options import StudyOptions
from kronflow.model.progress import Progress
from kronflow.model.proof import DEFAULT_GAP, PROVED_PERIODS, Proof, is_within_gap
from kronflow.model.types import Floats
from kronflow.model.wording import Note

if TYPE_CHECKING:
    from kronflow.relaxation.solve import RelaxationSolver


@dataclass(frozen=True, eq=False)
class Claim:
    """An answer that has passed its check, and is to be proved optimal.

    What it minimises is at least `constant` plus the optimum of each period times its hours.
    """

    cost: float
    emission_cost: float
    """What is minimised beside the cost: the emissions at their given price."""
    constant: float
    hours: Floats
    problem_of: Callable[[int], QuadraticProblem]
    prices_of: Callable[[int], ShadowPrices]
    values: Floats
    """By period: the objective of its problem at the answer."""
    caveats: Sequence[str] = ()
    """Sentences on what else may keep the bound below the cost."""

    def total(self, by_period: Floats) -> float:
        """The periods' values summed, less `emission_cost`, so that it compares with `cost`."""
        terms = np.append(self.hours * by_period, [self.constant, -self.emission_cost])
        return sum_rounded_down(terms)

    @cached_property
    def coupling_gap(self) -> float:
        """The part of the gap that is due to inexact prices of the coupling constraints."""
        return self.cost - self.total(self.values)

    @cached_property
    def total_hours(self) -> float:
        return float(self.hours.sum())


def unprovable(case: Case, check: Check, settings: StudyOptions) -> Proof | None:
    """The classic methods ignore branch limits. An answer that violates them is no optimum."""
    if not (case.line_limits and any(found.kind == "branch" for found in check.violations)):
        return None
    words = (
        "Nothing is proved, because this method ignores the branch limits and its answer "
        "violates them. Use --method auto, or --no-line-limits."
    )
    return Proof(notes=(Note("not_proved", words),) * settings.prove)


def prove_optimum(claim: Claim, settings: StudyOptions, began: float) -> Proof:
    """`began` is when the study began, by `time.monotonic`. Its time limit counts from then."""
    bounds = _PeriodBounds(claim, settings)
    if not settings.prove:
        return bounds.proof() if all(map(bounds.certify, range(len(claim.hours)))) else Proof()
    from kronflow.relaxation.solve import INTERRUPTED, RelaxationSolver

    solver = RelaxationSolver(settings, began)
    try:
        for t in range(len(claim.hours)):
            if t >= PROVED_PERIODS and solver.must_stop():
                break
            if not bounds.certify(t):
                bounds.relax(t, solver)
    except KeyboardInterrupt:
        solver.stopped = INTERRUPTED
    if (proof := bounds.proof()).proved:
        return proof
    reason = _why_not_proved(claim, proof, settings.gap, is_solved=solver.stopped is None)
    return replace(proof, notes=tuple(filter(None, (solver.stopped, reason))))


class _PeriodBounds:
    """The best bound so far on each period's problem."""

    def __init__(self, claim: Claim, settings: StudyOptions) -> None:
        self._claim, self._settings = claim, settings
        self._bounds = np.full(len(claim.hours), -np.inf)
        self._covers: dict[str, None] = {}
        self._tolerance = 10 * DEFAULT_GAP * abs(claim.cost)
        """An answer meets its constraints only closely, so it can cost this much below a bound."""

    def certify(self, t: int) -> bool:
        """Each period may use its share of the gap that the coupling constraints leave."""
        claim, problem, prices = self._claim, self._claim.problem_of(t), self._claim.prices_of(t)
        self._covers[problem.covers] = None
        self._tolerance += BALANCE_TOLERANCE_MW * claim.hours[t] * np.abs(prices.node_prices).max()
        if len(claim.hours) > 1:
            self._settings.report("proof", t, len(claim.hours))
        # A certificate that misses a tighter gap than the default is still worth reporting.
        for gap in sorted({self._settings.gap, max(self._settings.gap, DEFAULT_GAP)}):
            spare = gap * max(abs(claim.cost), 1e-9) - claim.coupling_gap
            if spare > 0:
                allowed = 0.999 * spare / claim.total_hours
                self._bounds[t] = certificate(problem, prices, float(claim.values[t]), allowed)
                if self._bounds[t] > -np.inf:
                    return True
        return False

    def relax(self, t: int, solver: RelaxationSolver) -> None:
        problem, prices = self._claim.problem_of(t), self._claim.prices_of(t)
        # These are often weak, but they are at hand if the relaxation is stopped.
        dual, mu = dual_at(problem, prices)
        merit_order = uniform_price_bound(problem, float(np.median(prices.node_prices.real)))
        self._bounds[t] = max(dual.best_bound(mu), merit_order, problem.variables.least_cost())
        value = float(self._claim.values[t])
        if not is_within_gap(value, self._bounds[t], self._settings.gap / 10):
            periods = len(self._bounds)
            shown = Progress("proof", t, periods) if periods > 1 else None
            relaxed = solver.bound(problem, _typical_price(problem, prices), shown=shown)
            self._bounds[t] = max(self._bounds[t], relaxed)

    def proof(self) -> Proof:
        cost, bound = self._claim.cost, self._claim.total(self._bounds)
        if not -np.inf < bound <= cost + self._tolerance:
            return Proof()
        bound = min(bound, cost)
        return Proof(
            bound, is_within_gap(cost, bound, self._settings.gap), "; or ".join(self._covers)
        )


def _typical_price(problem: QuadraticProblem, prices: ShadowPrices) -> float:
    slopes = np.abs(problem.variables.costs.coefficients[1])
    return max(float(np.abs(prices.node_prices).mean()), 1e-3 * float(slopes.mean())) or 1.0


def _why_not_proved(claim: Claim, proof: Proof, gap: float, *, is_solved: bool) -> Note:
    if proof.lower_bound is None:
        cause = (
            " A unit with a linear cost and no limit on its output, or an emission term that "
            "curves downwards, can cause that."
        )
        return Note("not_proved", "No lower bound was found." + cause * is_solved)
    reached = (claim.cost - proof.lower_bound) / max(abs(claim.cost), 1e-9)
    sentences = [f"The optimum is not proved: the gap of {reached:.2g} is above --gap {gap:g}."]
    left_out = [f"The bound leaves out {what}." for what in claim.problem_of(0).left_out]
    if reached <= DEFAULT_GAP:
        sentences.append("The accuracy of the answer allows no closer bound.")
    elif reasons := [*claim.caveats, *left_out]:
        sentences += reasons
    elif is_solved:
        sentences.append("Either the relaxation is not exact here, or a cheaper answer exists.")
    return Note("not_proved", " ".join(sentences))


def caveats_of(case: Case) -> list[str]:
    """What the relaxation replaces by its convex hull."""
    network, found = case.require_network("a lower bound"), []
    if case.fleet.priced(case.emission_price).nonconvex():
        found.append("The bound takes prohibited zones and non-convex costs by their convex hull.")
    if network.loads.shares is not None and network.loads.shares[0].any():
        found.append("The bound can only approximate loads at constant current.")
    return found
