"""Method `sequential`: the sequential approach of Subramanian and Ganesan.

"A sequential approach with matrix framework for economic thermal power dispatch problems": from
all units at their minimum, each step of demand goes to the unit that makes the total cheapest.
That unit also covers the loss that it adds (equation 14, solved exactly), so one pass gives a
balanced dispatch for every demand. It is greedy, and proves nothing. Departures from the paper:

- Only the diagonal of its square matrix differs from the state, so only that is computed.
- A unit with less than a step of headroom takes what it can, and the last step ends on the demand.
  Moves of unequal size are compared by cost per MW delivered; for equal ones that is equation 13.
- The paper does not say how a zone is crossed. Here a unit at a zone's edge may jump across it.
  A demand that a jump passes over gets the cheaper of two dispatches: stepping up from before
  the jump, or down from after it.
"""

from __future__ import annotations

import math
import time
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kronflow.model.errors import ConvergenceError, InputError
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import Settings
from kronflow.model.problem import Problem, Solution
from kronflow.model.progress import Progress
from kronflow.model.types import Floats
from kronflow.solvers.capacity import (
    allowed_ends,
    demand_range,
    require_reachable,
    tolerance_mw,
    zones_error,
)
from kronflow.solvers.nonconvex.zone_gaps import nearest_demands
from kronflow.solvers.optimality import round_at

_MOST_STEPS = 1_000_000
_STEPS_RECORDED = 20


class _State(NamedTuple):
    p_mw: Floats
    delivered_mw: float
    price: float
    """The incremental cost, per MW delivered, of the unit that moved last."""


def solve(problem: Problem, settings: Settings) -> Solution:
    """The history records about twenty of the steps, evenly spaced."""
    require_reachable(problem)
    walk = _Walk(problem.fleet, problem.loss, settings, problem.demand_mw)
    rounds, every = [], len(walk.demands) // _STEPS_RECORDED + 1
    for step, state in enumerate(walk.states()):
        arrived = abs(state.delivered_mw - problem.demand_mw) <= walk.tolerance
        if arrived or step % every == 0:
            rounds.append(round_at(problem, state.p_mw, state.price))
        if arrived:
            return Solution(state.p_mw, state.price, "feasible", tuple(rounds))
    if nearest := nearest_demands(problem, time.monotonic() + 10):
        raise zones_error(problem, nearest)
    raise ConvergenceError(
        f"The steps of method sequential lead to no dispatch for {problem.demand_mw:.10g} MW. "
        "Use method global.",
        rounds=rounds,
    )


def sweep(
    fleet: Fleet, loss: LossFormula | None, settings: Settings
) -> tuple[Floats, Floats, Floats]:
    """Demands, lambdas and outputs (a row each) at every step that the pass can reach."""
    walk = _Walk(fleet, loss, settings, demand_range(fleet, loss)[1])
    p_mw, demands, prices = zip(*walk.states(), strict=True)
    return np.array(demands), np.array(prices), np.array(p_mw)


class _Walk:
    def __init__(
        self, fleet: Fleet, loss: LossFormula | None, settings: Settings, last_mw: float
    ) -> None:
        self.fleet, self.loss, self.settings = fleet, loss, settings
        self.idle = Problem(fleet, 0.0, loss)
        self.tolerance = tolerance_mw(Problem(fleet, last_mw))
        self.b_diagonal = np.zeros(len(fleet)) if loss is None else loss.b.diagonal()
        self.low, self.high = allowed_ends(fleet)
        self.allowed = {unit: fleet.allowed(unit) for unit in fleet.zones}
        first_mw, step_mw = self.idle.mismatch_mw(self.low), settings.step_mw
        if not 0 < step_mw < math.inf:
            raise InputError(f"The step must be a positive number of MW, not {step_mw:g}.")
        if (last_mw - first_mw) / step_mw > _MOST_STEPS:
            raise InputError(
                f"Going from {first_mw:g} MW to {last_mw:g} MW by {step_mw:g} MW takes over "
                f"{_MOST_STEPS} steps. Choose a larger step."
            )
        self.demands = [
            *np.arange(first_mw, last_mw - 2 * self.tolerance, step_mw).tolist(),
            last_mw,
        ]

    def states(self) -> Iterator[_State]:
        """The dispatch for each of the demands, leaving out those for which none is found."""
        slopes = self.fleet.costs.slope(self.low)[self.high > self.low]
        state = _State(self.low, self.idle.mismatch_mw(self.low), min(slopes.tolist(), default=0.0))
        done = 0
        while done < len(self.demands):
            if self.settings.progress is not None and done % 256 == 0:
                self.settings.progress(Progress("sequential", done, len(self.demands)))
            if abs(state.delivered_mw - self.demands[done]) <= self.tolerance:
                yield state
                done += 1
                continue
            after = self._move(state, self.demands[done], cross_zones=True)
            if after is None:
                return
            passed = bisect_left(self.demands, after.delivered_mw - self.tolerance, done)
            if passed > done:
                yield from self._passed_over(state, after, self.demands[done:passed])
            state, done = after, passed

    def _passed_over(self, before: _State, after: _State, demands: list[float]) -> Iterator[_State]:
        rising, falling = self._track(before, demands), self._track(after, demands[::-1])
        for pair in zip(rising, reversed(falling), strict=True):
            if found := [state for state in pair if state is not None]:
                yield min(found, key=lambda state: self.fleet.cost(state.p_mw))

    def _track(self, state: _State, demands: list[float]) -> list[_State | None]:
        """Follow the demands by steps, without crossing a zone."""
        found: list[_State | None] = []
        for demand in demands:
            while abs(left := demand - state.delivered_mw) > self.tolerance:
                step_mw = math.copysign(min(abs(left), self.settings.step_mw), left)
                after = self._move(state, state.delivered_mw + step_mw, cross_zones=False)
                if after is None:
                    return found + [None] * (len(demands) - len(found))
                state = after
            found.append(state)
        return found

    def _move(self, state: _State, demand_mw: float, *, cross_zones: bool) -> _State | None:
        """Move the one unit that goes toward this demand at the least cost per MW, if any can."""
        p_mw, need, costs = state.p_mw, demand_mw - state.delivered_mw, self.fleet.costs
        delivery = np.ones(len(p_mw)) if self.loss is None else 1 - self.loss.incremental(p_mw)
        square = delivery**2 - 4 * self.b_diagonal * need
        usable = (square > 0) & (delivery > 0)
        change = 2 * need * usable / np.where(usable, delivery + np.sqrt(np.abs(square)), 1.0)
        trial = np.minimum(np.maximum(p_mw + change, self.low), self.high)
        for unit, pieces in self.allowed.items():
            k = next(k for k, (_, end) in enumerate(pieces) if p_mw[unit] <= end)
            trial[unit] = min(max(trial[unit], pieces[k][0]), pieces[k][1])
            if (
                cross_zones
                and need > 0
                and p_mw[unit] > pieces[k][1] - self.tolerance
                and pieces[k + 1 :]
            ):
                trial[unit] = pieces[k + 1][0]
        change = trial - p_mw
        closer = math.copysign(1, need) * change * (delivery - self.b_diagonal * change)
        helps = closer > self.tolerance / 100
        if not helps.any():
            return None
        rate = (costs.value(trial) - costs.value(p_mw)) / np.where(helps, closer, 1.0)
        unit = int(np.where(helps, rate, np.inf).argmin())
        p_mw = p_mw.copy()
        p_mw[unit] = trial[unit]
        price = costs.slope(p_mw - change * 1e-6)[unit] / delivery[unit]
        return _State(p_mw, self.idle.mismatch_mw(p_mw), float(price))
