"""Whether a horizon has any schedule at all, by a MILP on its zones; and where it first fails."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

from kronflow.model.errors import ConvergenceError, Diagnosis, InfeasibleError
from kronflow.model.horizon import Horizon
from kronflow.model.problem import Settings
from kronflow.model.types import Floats
from kronflow.solvers import global_search
from kronflow.solvers.horizon_clock import Clock
from kronflow.solvers.horizon_units import Units, move_rows, period_rows
from kronflow.solvers.reach import require_reachable

_MOST_ROUNDS = 12
_INFEASIBLE = 2  # scipy's code


def candidates(units: Units, near_mw: Floats, clock: Clock) -> Iterator[Floats]:
    """Schedules that keep every limit and a linearised balance. InfeasibleError is a proof."""
    cuts: list[tuple[Floats, Floats, Floats]] = []
    for _ in range(_MOST_ROUNDS if units.loss.b.any() else 1):
        near_mw = np.clip(near_mw, units.low_mw, units.high_mw)
        gain = 1 - units.loss.incremental(near_mw)
        total = (gain * near_mw).sum(axis=1) - units.horizon.mismatch_mw(near_mw)
        result = _solve(units, [(gain, total, total)], clock)
        if result.status == _INFEASIBLE and units.loss.b.any():
            # The loss less its tangent lies between two separable parabolas, so their chords.
            slope = units.low_mw + units.high_mw - 2 * near_mw
            level = near_mw**2 - units.low_mw * units.high_mw
            below, above = units.shifts
            endless = np.full(len(total), np.inf)
            cuts.append((gain + below * slope, total - level @ below, endless))
            cuts.append((gain - above * slope, -endless, total + level @ above))
            result = _solve(units, cuts, clock)
        if result.status == _INFEASIBLE:
            raise InfeasibleError(
                "The units cannot ramp to the demand. Smooth the profile, raise the ramp rates, "
                "or use --ignore ramps.",
                diagnosis=Diagnosis("ramp"),
            )
        if result.x is None:
            return
        near_mw = result.x[: near_mw.size].reshape(near_mw.shape)
        yield near_mw
        if not clock.left_s:
            return


def first_failure(horizon: Horizon, clock: Clock) -> InfeasibleError | None:
    """The error for the shortest run of first periods that is proved to have no schedule."""
    alone = _first_failure_alone(horizon, clock.share(0.5))
    good, bad = 0, len(horizon) + 1 if alone is None else alone[0] + 1
    error = None if alone is None else alone[1]
    count = bad - 1  # often the periods before are sound, and one trial settles it
    while bad - good > 1:
        found = _refute(_first_periods(horizon, count), clock)
        good, bad, error = (count, bad, error) if found is None else (good, count, found)
        count = (good + bad) // 2
    if error is None or error.diagnosis is None:
        return error
    if error.diagnosis.cause == "ramp" and horizon.fleet.zones:
        unzoned = replace(_first_periods(horizon, bad), fleet=horizon.fleet.ignoring(["zones"]))
        if _refute(unzoned, clock) is None:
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


def _refute(horizon: Horizon, clock: Clock) -> InfeasibleError | None:
    try:
        units = Units(horizon)
        for p_mw in candidates(units, (units.low_mw + units.high_mw) / 2, clock):
            if units.is_feasible(p_mw):
                break
    except InfeasibleError as error:
        return error
    return None


def _first_periods(horizon: Horizon, count: int) -> Horizon:
    arrays = {k: v[:count] for k, v in vars(horizon).items() if isinstance(v, np.ndarray)}
    return replace(horizon, **arrays)  # type: ignore[arg-type]


def _solve(
    units: Units, balances: list[tuple[Floats, Floats, Floats]], clock: Clock
) -> OptimizeResult:
    """Each balance is a weight for each output, and the least and most of each period's sum."""
    periods, size = units.low_mw.shape
    low, high = units.low_mw.ravel(), units.high_mw.ravel()
    gaps = [
        (t * size + unit, below[1], above[0])
        for unit, usable in enumerate(units.usable)
        for t, pieces in enumerate(usable)
        for below, above in pairwise(pieces)
    ]
    rows = [(period_rows(weights), least, most) for weights, least, most in balances]
    ramps = -units.down_mw[1:].ravel(), units.up_mw[1:].ravel()
    rows.append((move_rows(periods, size)[size:], *ramps))
    constraints = [
        LinearConstraint(sparse.hstack([a, sparse.csr_matrix((a.shape[0], len(gaps)))]), *ends)
        for a, *ends in rows
    ]
    if gaps:  # a binary for each: is the output above it?
        at, start, end = (np.array(column) for column in zip(*gaps, strict=True))
        output = sparse.eye(len(low), format="csr")[at]
        under = sparse.hstack([output, sparse.diags(start - high[at])])
        over = sparse.hstack([output, sparse.diags(low[at] - end)])
        constraints += [LinearConstraint(under, ub=start), LinearConstraint(over, lb=low[at])]
    binary = np.ones(len(gaps))
    return milp(
        np.zeros(len(low) + len(gaps)),
        integrality=np.append(0 * low, binary),
        bounds=Bounds(np.append(low, 0 * binary), np.append(high, binary)),
        constraints=constraints,
        options={"time_limit": max(clock.left_s, 0.2)},
    )
