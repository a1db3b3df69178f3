"""The cheapest schedule of convex costs, by a sequence of QPs over all periods.

Every iterate keeps the limits and ramps. A step is taken if it lowers the cost plus the priced
imbalances and overloads below the worst of the last few iterates; otherwise it is shortened.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from kronflow.model.errors import ConvergenceError, Diagnosis
from kronflow.model.horizon import Horizon
from kronflow.model.types import Floats, Ints
from kronflow.solvers.horizon.qp import Balances, HorizonProgramme, HorizonStep

FEASIBLE_MW = 2e-7
DEFAULT_ROUNDS = 150
_PENALTIES = (1e3, 1e5)
"""The prices of a missed MWh that are tried, in multiples of the typical incremental cost."""
_LAST_PERIOD_SHARES = (1e-2, 1e-3)
_STALLED = 5e-4
"""A miss is there to stay once a step promises to mend only this share of it."""

_Balances = TypeVar("_Balances", bound=Balances)


@dataclass(frozen=True, eq=False)
class Outcome(Generic[_Balances]):
    """The optimum; or, if none is feasible, the schedule that misses least."""

    balances: _Balances
    ramp_prices: Floats
    feasible: bool


class FormulaBalances:
    """The `Balances` of a fleet with a loss formula, or with no losses."""

    def __init__(self, horizon: Horizon, p_mw: Floats, prices: Floats) -> None:
        self.horizon, self.p_mw, self.prices = horizon, p_mw, prices
        self.mismatch_mw = horizon.mismatch_mw(p_mw)[:, None]
        self.overload_mw = np.zeros(len(horizon))

    def moved(self, p_mw: Floats) -> FormulaBalances:
        return FormulaBalances(self.horizon, p_mw, self.prices)

    def gains(self) -> Floats:
        loss = self.horizon.loss
        return (1 - (0 * self.p_mw if loss is None else loss.incremental(self.p_mw)))[:, None]

    def curvature(self, t: int, units: Ints) -> Floats | None:
        loss = self.horizon.loss
        return None if loss is None else 2 * self.prices[t] * loss.b[units[:, None], units]

    def limits(self) -> tuple[Ints, Floats, Floats]:
        return np.zeros(0, dtype=np.intp), np.zeros((0, self.p_mw.shape[1])), np.zeros(0)

    def add_broken_limits(self, move_mw: Floats) -> bool:
        return False

    def set_prices(self, step: HorizonStep) -> None:
        self.prices = step.balance_prices[:, 0]


def reachable(horizon: Horizon) -> tuple[Floats, Floats]:
    """The lowest and highest output to which each unit can have ramped, by period."""
    up_mw, down_mw = horizon.ramp_allowances()
    low, high = horizon.low_mw.copy(), horizon.high_mw.copy()
    least = most = np.nan_to_num(horizon.fleet.p0_mw)
    for t in range(len(horizon)):
        least = low[t] = np.maximum(low[t], least - down_mw[t])
        most = high[t] = np.minimum(high[t], most + up_mw[t])
    return low, high


def within_ramps(horizon: Horizon, target_mw: Floats) -> Floats | None:
    """A schedule near the target that keeps the limits and ramps, if any does."""
    low, high = reachable(horizon)
    if (low > high + 1e-9).any():
        return None
    up_mw, down_mw = horizon.ramp_allowances()
    p_mw = np.clip(target_mw, low, high)
    for t in range(len(horizon) - 1, 0, -1):
        p_mw[t - 1] = np.minimum(np.maximum(p_mw[t - 1], p_mw[t] - up_mw[t]), p_mw[t] + down_mw[t])
    return p_mw


def optimise(
    horizon: Horizon, start: _Balances, max_rounds: int | None = None, *, spare_last: bool = False
) -> Outcome[_Balances]:
    """From a schedule that keeps the limits and ramps.

    With `spare_last`, whatever must be missed is missed in the last period.
    """
    slopes = np.abs(horizon.fleet.costs.slope(start.p_mw))
    scale = float(slopes.mean()) or 1.0
    for penalty in _PENALTIES[spare_last:]:
        penalties = np.full((len(horizon), 2), penalty * scale)
        if spare_last:
            penalties[-1] *= _LAST_PERIOD_SHARES
        outcome = _descend(horizon, start, scale, penalties, max_rounds or DEFAULT_ROUNDS)
        if outcome.feasible:
            break
        start = outcome.balances
    if (
        outcome.feasible
        and np.abs(outcome.ramp_prices).max() > 5 * slopes.max() * horizon.hours.max()
    ):
        # Where the demand is only just met, any high price fits. Take that of the last MW.
        step = HorizonProgramme(horizon, outcome.balances, scale).solve(penalties, ease_mw=1e-4)
        if step is not None:
            outcome.balances.set_prices(step)
            outcome = replace(outcome, ramp_prices=step.ramp_prices)
    return outcome


def _descend(
    horizon: Horizon, now: _Balances, scale: float, penalties: Floats, max_rounds: int
) -> Outcome[_Balances]:
    weights = np.zeros(penalties.shape)
    recent: list[tuple[float, Floats]] = []
    for _ in range(max_rounds):
        step = HorizonProgramme(horizon, now, scale).solve(penalties)
        if step is None:
            break
        now.set_prices(step)
        dearest = np.zeros(penalties.shape)
        dearest[:, 0] = np.abs(step.balance_prices).max(axis=1)
        np.maximum.at(dearest[:, 1], now.limits()[0], step.row_prices)
        wanted = np.minimum(1.5 * dearest + 0.1 * scale, penalties) * horizon.hours[:, None]
        weights = np.maximum(wanted, (weights + wanted) / 2)

        cost, misses, left = horizon.cost(now.p_mw), _misses(now), _misses(step)
        recent = [*recent[-2:], (cost, misses)]
        expected = float((weights * (misses - left)).sum()) - step.cost_change
        lasting = float((weights * left).sum()) if left.max() > FEASIBLE_MW / 2 else 0.0
        noise = 1e-11 * abs(cost) + 1e-8 * weights.sum()
        noise += 1e-6 * scale * horizon.hours.mean() + 1e-7 * lasting
        worst = max(before + float((weights * missed).sum()) for before, missed in recent)
        for length in 0.4 ** np.arange(12):
            trial = now.moved(_snapped(horizon, now.p_mw + length * step.move_mw))
            if trial is not None:
                merit = horizon.cost(trial.p_mw) + float((weights * _misses(trial)).sum())
                if merit <= worst - 0.05 * length * max(expected, 0) + noise:
                    break
        else:
            if left.max() > FEASIBLE_MW:
                return Outcome(now, step.ramp_prices, False)
            break
        assert trial is not None
        now = trial
        feasible = bool(_misses(now).max() <= FEASIBLE_MW)
        if expected <= noise + _STALLED * lasting and (feasible or lasting):
            return Outcome(now, step.ramp_prices, feasible)
    raise ConvergenceError(
        "The optimisation over the ramps did not settle. Raise --max-rounds, or dispatch period "
        "by period with --method exact or newton.",
        diagnosis=Diagnosis("not_settled"),
    )


def _misses(state: Balances | HorizonStep) -> Floats:
    return np.column_stack([np.abs(state.mismatch_mw).sum(axis=1), state.overload_mw])


def _snapped(horizon: Horizon, p_mw: Floats) -> Floats:
    low, high = horizon.low_mw, horizon.high_mw
    return np.where(p_mw < low + 1e-9, low, np.where(p_mw > high - 1e-9, high, p_mw))
