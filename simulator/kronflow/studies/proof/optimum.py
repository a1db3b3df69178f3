"""Bound the cost of one period or of many: by the certificate, and by the relaxation if asked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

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
from kronflow.model.proof import DEFAULT_GAP, Proof, is_within_gap
from kronflow.model.types import Floats
from kronflow.model.wording import Note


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
        """In terms of the cost alone, so that the gap stays that of what is minimised."""
        terms = np.append(self.hours * by_period, [self.constant, -self.emission_cost])
        return sum_rounded_down(terms)


def unprovable(case: Case, check: Check, settings: StudyOptions) -> Proof | None:
    """The classic methods ignore branch limits. An answer that breaks them is no optimum."""
    if not (case.line_limits and any(found.kind == "branch" for found in check.violations)):
        return None
    words = (
        "Nothing is proved, because this method ignores the branch limits and its answer breaks "
        "them. Use --method auto, or --no-line-limits."
    )
    return Proof(notes=(Note("not_proved", words),) * settings.prove)


def prove_optimum(claim: Claim, settings: StudyOptions, began: float) -> Proof:
    """`began` is when the study began, by `time.monotonic`. Its time limit counts from then."""
    # Each period may use its share of the gap that the coupling constraints leave.
    gap = max(settings.gap, DEFAULT_GAP) * max(abs(claim.cost), 1e-9)
    spare = gap - (claim.cost - claim.total(claim.values))
    if spare <= 0 and not settings.prove:
        return Proof()
    allowed = 0.999 * (spare if spare > 0 else gap) / float(claim.hours.sum())
    bounds, noise = np.full(len(claim.hours), -np.inf), 0.0
    covers: dict[str, None] = {}
    for t, value in enumerate(claim.values.tolist()):
        problem, prices = claim.problem_of(t), claim.prices_of(t)
        covers[problem.covers] = None
        noise += BALANCE_TOLERANCE_MW * claim.hours[t] * np.abs(prices.node_prices).max()
        bounds[t] = certificate(problem, prices, value, allowed)
        if bounds[t] == -np.inf and not settings.prove:
            return Proof()
        if len(bounds) > 1:
            settings.report("proof", t + 1, len(bounds))
    stopped = _relax(claim, bounds, settings, began) if np.isneginf(bounds).any() else None
    bound = claim.total(bounds)
    # An answer meets its constraints only to a tolerance, so it can cost a little less than that.
    if -np.inf < bound <= claim.cost + noise + 10 * DEFAULT_GAP * abs(claim.cost):
        bound = min(bound, claim.cost)
        proof = Proof(bound, is_within_gap(claim.cost, bound, settings.gap), "; or ".join(covers))
    else:
        proof = Proof()
    if proof.proved or not settings.prove:
        return proof
    notes = (stopped, _why_not_proved(claim, proof, settings.gap, is_solved=stopped is None))
    return replace(proof, notes=tuple(filter(None, notes)))


def _relax(claim: Claim, bounds: Floats, settings: StudyOptions, began: float) -> Note | None:
    """Fill in the missing bounds. Returns the reason, if the relaxation was cut short."""
    from kronflow.relaxation.solve import RelaxationSolver

    solver, missing = RelaxationSolver(settings, began), np.flatnonzero(np.isneginf(bounds))
    for done, t in enumerate(missing.tolist()):
        problem, prices = claim.problem_of(t), claim.prices_of(t)
        # These are weak, but they are at hand if the relaxation is stopped.
        dual, mu = dual_at(problem, prices)
        merit_order = uniform_price_bound(problem, float(np.median(prices.node_prices.real)))
        bounds[t] = max(dual.best_bound(mu), merit_order, problem.variables.least_cost())
        shown = (
            Progress("relaxation of each period", done, len(missing)) if len(bounds) > 1 else None
        )
        relaxed = solver.bound(problem, _typical_price(problem, prices), shown=shown)
        bounds[t] = max(bounds[t], relaxed)
    return solver.stopped


def _typical_price(problem: QuadraticProblem, prices: ShadowPrices) -> float:
    slopes = np.abs(problem.variables.costs.coefficients[1])
    return max(float(np.abs(prices.node_prices).mean()), 1e-3 * float(slopes.mean())) or 1.0


def _why_not_proved(claim: Claim, proof: Proof, gap: float, *, is_solved: bool) -> Note:
    if proof.lower_bound is None:
        words = (
            "No lower bound was found. A unit with a linear cost and no limit on its output, or "
            "an emission term that curves downwards, can cause that."
        )
        return Note("not_proved", words)
    reached = (claim.cost - proof.lower_bound) / max(abs(claim.cost), 1e-9)
    sentences = [f"The optimum is not proved: the gap of {reached:.2g} is above --gap {gap:g}."]
    left_out = [f"The bound leaves out {what}." for what in claim.problem_of(0).left_out]
    if reasons := [*claim.caveats, *left_out]:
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
