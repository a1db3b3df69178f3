"""The proof of a schedule, period by period, or that one of its periods has no dispatch."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.checks.bound.coupling import CouplingPrices, SeparatePeriods
from kronflow.checks.bound.problem import quadratic_problem
from kronflow.grid.timeline import Timeline
from kronflow.model.errors import InfeasibleError, KronflowError
from kronflow.model.options import StudyOptions
from kronflow.model.types import Floats
from kronflow.studies.proof.fleet import failed_period
from kronflow.studies.proof.infeasible import ONE_PERIOD_ONLY, judge_infeasibility, say_not_proved
from kronflow.studies.proof.optimum import Claim, caveats_of, prove_optimum, unprovable
from kronflow.studies.schedule.network import NetworkPlan
from kronflow.studies.schedule.plan import Plan
from kronflow.studies.schedule.result import Schedule


def proved_schedule(
    result: Schedule, plan: Plan[Any], settings: StudyOptions, began: float
) -> Schedule:
    """The result with its lower bound, if one is found."""
    assert isinstance(plan, NetworkPlan)
    if not plan.keeps_prices:
        return result
    proof = unprovable(plan.timeline.case, result.check, settings)
    proof = proof or prove_optimum(_claim(result, plan), settings, began)
    return replace(
        result,
        lower_bound=proof.lower_bound,
        proved=proof.proved,
        proof_covers=proof.covers,
        notes=proof.added_to(result.notes),
    )


def _claim(result: Schedule, plan: NetworkPlan) -> Claim:
    timeline, horizon, p_mw = plan.timeline, plan.timeline.horizon, result.p_mw
    cap_price = float(np.average(plan.cap_prices, weights=horizon.hours))
    prices = CouplingPrices(cap_price, plan.reserve_prices, plan.ramp_prices, plan.energy_values)
    separate = SeparatePeriods(horizon, prices, p_mw)
    curves = [separate.unit_costs(t) for t in range(len(timeline))]
    values: Floats = np.array([own.value(row) for own, row in zip(curves, p_mw, strict=True)])
    stopped = np.ones(p_mw.shape, dtype=bool)
    for topology, periods in timeline.by_topology():
        stopped[np.ix_(periods, topology.units)] = False
    # What reactive power and DC transfers cost.
    other_costs = np.asarray(result.period_table["cost"]) - horizon.costs(p_mw).sum(axis=1)
    caveats = caveats_of(timeline.case)
    if horizon.beyond_ramps() or horizon.binding_ramps()[1:].any():
        caveats.append(
            "The periods are bounded one by one, at the schedule's own prices of the constraints "
            "that couple them. That alone can leave a gap."
        )
    return Claim(
        cost=result.cost,
        emission_cost=result.emission_cost,
        constant=separate.constant + float(horizon.hours @ (values * stopped).sum(axis=1)),
        hours=horizon.hours,
        problem_of=lambda t: quadratic_problem(
            timeline.case_at(t), curves[t].take(timeline.topology(t).units)
        ),
        prices_of=plan.shadow_prices,
        values=(values * ~stopped).sum(axis=1) + other_costs / horizon.hours,
        caveats=caveats,
    )


def judge_period(
    error: KronflowError, timeline: Timeline, settings: StudyOptions, began: float
) -> None:
    """A schedule is proved infeasible if the period that fails has no dispatch on its own."""
    if error.diagnosis is None or error.diagnosis.proved:
        return
    if (t := failed_period(error, timeline)) is None:
        if isinstance(error, InfeasibleError):
            say_not_proved(error, ONE_PERIOD_ONLY)
        return
    period, running = timeline.horizon.part(t, t + 1), timeline.topology(t).units
    judge_infeasibility(error, timeline.case_at(t), period, settings, began, running)
