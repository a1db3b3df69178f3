"""Whether a horizon has any schedule at all, by a MILP on its zones; and where it first fails."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from kronflow.model.errors import ConvergenceError, Diagnosis, InfeasibleError
from kronflow.model.horizon import Horizon
from kronflow.model.options import Settings
from kronflow.model.types import Floats
from kronflow.solvers.capacity import require_reachable
from kronflow.solvers.engines.general import Answer, solve_mixed
from kronflow.solvers.engines.programme import Programme, Term
from kronflow.solvers.horizon.blocks import ramps
from kronflow.solvers.horizon.nonconvex.clock import Clock
from kronflow.solvers.horizon.nonconvex.units import Units
from kronflow.solvers.nonconvex import global_search

_MAX_ITERATIONS = 12
_Cut = tuple[Floats, Floats, Floats]
"""A weight for each output, and the least and the most of each period's weighted sum."""


def candidates(
    units: Units, near_mw: Floats, clock: Clock, feasibility_only: bool = False
) -> Iterator[Floats]:
    """Schedules ever nearer to feasible, the first blind to zones. InfeasibleError is a proof.

    Each comes as near to the linearised balance as it can, unless any within the cuts will do.
    """
    cuts: list[_Cut] = []
    missed_mw = np.inf
    for done in range(_MAX_ITERATIONS if units.loss.b.any() else 2):
        near_mw = np.clip(near_mw, units.low_mw, units.high_mw)
        delivery = 1 - units.loss.incremental(near_mw)
        total = (delivery * near_mw).sum(axis=1) - units.horizon.mismatch_mw(near_mw)
        # The loss less its tangent lies between two separable parabolas, so between their chords.
        slope = units.low_mw + units.high_mw - 2 * near_mw
        level = near_mw**2 - units.low_mw * units.high_mw
        below, above = units.shifts
        infinite = np.full(len(total), np.inf)
        cuts.append((delivery + below * slope, total - level @ below, infinite))
        cuts.append((delivery - above * slope, -infinite, total + level @ above))
        result = _solve(units, cuts, delivery, None if feasibility_only else total, done > 0, clock)
        if result.infeasible:
            raise InfeasibleError(
                "The units cannot ramp to the demand. Smooth the profile, raise the ramp rates, "
                "or use --ignore ramps.",
                diagnosis=Diagnosis("ramp"),
            )
        if not result.values:
            return
        near_mw, before_mw, missed_mw = result.values["p"], missed_mw, result.values["missed"].sum()
        yield near_mw
        stalled = done > 2 and (feasibility_only or missed_mw > max(0.9 * before_mw, 1e-9))
        if done and (stalled or not clock.left_s):
            return


def first_failure(horizon: Horizon, clock: Clock) -> InfeasibleError | None:
    """The error for the shortest run of first periods that is proved to have no schedule."""
    alone = _first_failure_alone(horizon, clock.share(0.3))
    good, bad = 0, len(horizon) + 1 if alone is None else alone[0] + 1
    error = None if alone is None else alone[1]
    while bad - good > 1:
        count = min(2 * good + 2, (good + bad) // 2)  # short runs first, as they are quick
        found = _prove_infeasible(horizon.part(0, count), clock)
        good, bad, error = (count, bad, error) if found is None else (good, count, found)
    if error is None or error.diagnosis is None:
        return error
    if error.diagnosis.cause == "ramp" and horizon.fleet.zones:
        unzoned = replace(horizon.part(0, bad), fleet=horizon.fleet.ignoring(["zones"]))
        if _prove_infeasible(unzoned, clock) is None:
            return InfeasibleError(
                "The units cannot ramp to the demand while they keep out of their prohibited "
                "zones. Smooth the profile, raise the ramp rates, or use --ignore zones.",
                elements=[horizon.fleet.labels[unit] for unit in horizon.fleet.zones],
                diagnosis=Diagnosis("zones", period=bad - 1),
            )
    error.diagnosis = replace(error.diagnosis, period=bad - 1)
    return error


def _first_failure_alone(horizon: Horizon, clock: Clock) -> tuple[int, InfeasibleError] | None:
    """The first period that has no dispatch whatever the ramps."""
    for t in range(len(horizon)):
        problem = horizon.period(t)
        try:
            if clock.left_s:
                global_search.solve(problem, Settings(time_limit=0.0))
            else:
                require_reachable(problem)
        except InfeasibleError as error:
            return t, error
        except ConvergenceError:
            continue
    return None


def _prove_infeasible(horizon: Horizon, clock: Clock) -> InfeasibleError | None:
    try:
        units = Units(horizon)
        for p_mw in candidates(
            units, (units.low_mw + units.high_mw) / 2, clock, feasibility_only=True
        ):
            if units.is_feasible(p_mw):
                break
    except InfeasibleError as error:
        return error
    return None


def _solve(
    units: Units,
    cuts: list[_Cut],
    delivery: Floats,
    total_mw: Floats | None,
    zoned: bool,
    clock: Clock,
) -> Answer:
    """Within the cuts, bring each period's sum of gain x output nearest to its total, if any."""
    programme, periods = Programme(), len(delivery)
    p = programme.add_variables("p", units.low_mw, units.high_mw)
    missed = programme.add_variables("missed", np.zeros((periods, 2)), np.inf, c1=1.0)
    for number, (weights, least, most) in enumerate(cuts):
        programme.add_rows(f"cut {number}", periods, [Term(p, weights)], least, most)
    if total_mw is not None:
        terms = [Term(p, delivery), Term(missed, (1, -1))]
        programme.add_rows("balance", periods, terms, total_mw, total_mw)
    ramps.add(programme, units.horizon, p)
    gaps = [
        (p[t, unit], pieces[0][0], below[1], above[0], pieces[-1][1])
        for unit, usable in enumerate(units.usable)
        for t, pieces in enumerate(usable)
        for below, above in pairwise(pieces)
        if zoned
    ]
    at, low, start, end, high = np.reshape(gaps, (-1, 5)).T
    is_above, output = programme.add_variables("above", 0 * at, 1.0), Term(at.astype(np.intp))
    programme.add_rows("below zone", len(at), [output, Term(is_above, start - high)], high=start)
    programme.add_rows("above zone", len(at), [output, Term(is_above, low - end)], low)
    return solve_mixed(programme, is_above, max(0.8 * clock.left_s, 0.2), gap=0.5)
