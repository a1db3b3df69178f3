"""Bound the cost of one period or of many: by the certificate, and by the relaxation if asked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kronflow.checks.ac import BALANCE_TOLERANCE_MW
from kronflow.checks.bound.certificate import certificate
from kronflow.checks.bound.curves import sum_rounded_down
from kronflow.checks.bound.problem import QuadraticProblem
from kronflow.grid.case import Case
from kronflow.grid.shadow_prices import ShadowPrices
from kronflow.model.check import Check
from kronflow.model.options import StudyOptions
from kronflow.model.proof import DEFAULT_GAP, Proof, is_within_gap
from kronflow.model.types import Floats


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
    left_out: Sequence[str] = ()
    """In words: constraints of the study that the problems lack."""


def unprovable(case: Case, check: Check, settings: StudyOptions) -> Proof | None:
    """The classic methods ignore branch limits. An answer that breaks them is no optimum."""
    if not (case.line_limits and any(found.kind == "branch" for found in check.violations)):
        return None
    return Proof()


def prove_optimum(claim: Claim, settings: StudyOptions) -> Proof:
    gap = max(settings.gap, DEFAULT_GAP)
    # Each period may use its share of the gap that the coupling constraints leave.
    spare = gap * max(abs(claim.cost), 1e-9) - (claim.cost - _total(claim, claim.values))
    allowed = 0.999 * spare / float(claim.hours.sum())
    bounds, max_vm_pu, noise = np.full(len(claim.hours), -np.inf), None, 0.0
    for t, value in enumerate(claim.values.tolist()):
        problem, prices = claim.problem_of(t), claim.prices_of(t)
        max_vm_pu = max(filter(None, (max_vm_pu, problem.assumed_vm_pu)), default=None)
        noise += BALANCE_TOLERANCE_MW * claim.hours[t] * np.abs(prices.node_prices).max()
        bounds[t] = certificate(problem, prices, value, allowed)
        if bounds[t] == -np.inf:
            return Proof()
    bound = _total(claim, bounds)
    # An answer meets its constraints only to a tolerance, so it can cost a little less than that.
    if not -np.inf < bound <= claim.cost + noise + 10 * DEFAULT_GAP * abs(claim.cost):
        return Proof()
    bound = min(bound, claim.cost)
    return Proof(bound, is_within_gap(claim.cost, bound, settings.gap), max_vm_pu)


def _total(claim: Claim, by_period: Floats) -> float:
    """In terms of the cost alone, so that the gap stays that of what is minimised."""
    return sum_rounded_down(
        np.append(claim.hours * by_period, [claim.constant, -claim.emission_cost])
    )
