"""The cheapest schedule of convex costs: all periods and all blocks in one programme.

If that programme has no solution, its constraints are made soft (elastic), each at a penalty. The
amount by which one is then violated is its miss, and the misses say why there is no schedule.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Generic, TypeVar

import numpy as np

from kronflow.model.errors import ConvergenceError, Diagnosis
from kronflow.model.horizon import Horizon
from kronflow.model.options import Settings
from kronflow.model.progress import Progress
from kronflow.model.types import Floats
from kronflow.solvers.engines.programme import Iteration, Programme, ProgrammeResult, Term
from kronflow.solvers.horizon.balances import Balances
from kronflow.solvers.horizon.blocks import emission_cap, ramps, reserve, storage
from kronflow.solvers.horizon.exclusive import one_way, simultaneous_mw

FEASIBLE_MW = 2e-7
BALANCE = "balance"
_PENALTIES = (1e3, 1e5)
"""The prices of a missed MWh that are tried, in multiples of the typical incremental cost."""
_RELAX_MW = 1e-4

_Balances = TypeVar("_Balances", bound=Balances)


@dataclass(frozen=True, eq=False)
class Found(Generic[_Balances]):
    """The optimum; or, with penalties, the schedule that misses least."""

    horizon: Horizon
    balances: _Balances
    outcome: ProgrammeResult
    optimality_gap: float
    """How much cheaper a schedule could be if storage units charged in other periods."""
    elastic: bool = False

    @property
    def p_mw(self) -> Floats:
        return self.outcome.values["p"]

    @property
    def ramp_prices(self) -> Floats:
        return ramps.prices(self.outcome.prices, self.horizon)

    def missed(self, block: str) -> Floats:
        """By row of this block: what had to be added to it."""
        return self.outcome.values.get(f"{block} missed", np.zeros(2)) @ [1.0, -1.0]

    @property
    def worst_miss(self) -> float:
        if not self.elastic:
            return 0.0
        blocks = (self.missed(block.NAME) for block in (storage, reserve, emission_cap))
        return max(np.abs(miss).max() for miss in (*self.balances.misses(self.outcome), *blocks))

    @property
    def feasible(self) -> bool:
        return self.worst_miss <= FEASIBLE_MW


class Optimiser(Generic[_Balances]):
    def __init__(
        self,
        balances: Callable[[Horizon, Floats | None], _Balances],
        settings: Settings,
        thorough: bool = True,
    ) -> None:
        """If `thorough`, an attempt that meets negative curvature is followed by another."""
        self.balances, self.settings, self.thorough = balances, settings, thorough
        self.deadline = settings.time_limit and time.monotonic() + settings.time_limit

    def optimum(
        self, horizon: Horizon, found: Found[_Balances] | None = None, *, priced: bool = True
    ) -> Found[_Balances] | None:
        """None if every schedule misses something. `found` is the outcome of `one_try`, if made.

        Unless it is `priced`, prices that are not unique are left as the interior point found them.
        """
        if stuck_units(horizon).any():
            return None
        penalty, found = None, found or self.one_try(horizon)
        for penalty in _PENALTIES if found is None else ():
            # A problem that is only just feasible has no interior. This one always has.
            found = self._try_to_meet(horizon, penalty)
            if found is not None and found.feasible:
                break
        if found is None or (found.optimality_gap and not found.feasible):
            found = self.least_miss(horizon)
        if not found.feasible:
            return None
        return self._with_last_prices(found, penalty) if priced else found

    def has_schedule(self, horizon: Horizon) -> bool:
        if stuck_units(horizon).any():
            return False
        return self._at_highest_penalty(self._try_to_meet, horizon).feasible

    def periods_met(self, horizon: Horizon) -> int:
        """How many of the first periods surely have a schedule. Usually one more has none."""
        if stuck_units(horizon).any():
            return 0
        best = self._at_highest_penalty(self._try_to_meet, horizon.without_ending())
        misses = best.balances.misses(best.outcome)[1] + np.abs(best.missed(reserve.NAME))
        misses += np.abs(np.atleast_2d(best.missed(storage.NAME))).sum(axis=1)
        met = int(np.append(misses > FEASIBLE_MW, True).argmax())
        has_storage = horizon.storage_units() is not None
        if has_storage and met < len(horizon) and simultaneous_mw(best.outcome)[:met].any():
            # Those periods may be met only by wasting energy, so they are solved again alone.
            return self.periods_met(horizon.part(0, met))
        return met

    def least_miss(
        self, horizon: Horizon, shares: Mapping[str, Floats | float] | None = None
    ) -> Found[_Balances]:
        """`shares` lowers the penalty on some rows of some blocks, so that those are missed first.

        That is for a diagnosis, so the costs are then left out: they would buy a larger miss.
        """
        if shares and (found := self.one_try(horizon.without_costs(), _PENALTIES[0], shares)):
            return found
        return self._at_highest_penalty(partial(self.one_try, shares=shares), horizon)

    def one_try(
        self,
        horizon: Horizon,
        penalty: float | None = None,
        shares: Mapping[str, Floats | float] | None = None,
    ) -> Found[_Balances] | None:
        """None if the interior point does not converge."""
        solve = self._solver(horizon, penalty, shares or {})
        return self._without_waste(solve(None), solve)

    def _try_to_meet(self, horizon: Horizon, penalty: float) -> Found[_Balances] | None:
        """As `one_try`, but an outcome that misses something even while storage may charge and
        discharge at once is returned as it is, since forbidding that cannot help."""
        solve = self._solver(horizon, penalty, {})
        relaxed = solve(None)
        if relaxed.outcome.converged and not relaxed.feasible:
            return relaxed
        return self._without_waste(relaxed, solve)

    def _at_highest_penalty(
        self, attempt: Callable[[Horizon, float], Found[_Balances] | None], horizon: Horizon
    ) -> Found[_Balances]:
        """The outcome at the highest penalty for which the interior point converges."""
        for penalty in reversed(_PENALTIES):
            if found := attempt(horizon, penalty):
                return found
        cure = "Raise --max-rounds" if self.settings.max_rounds else "Try a smaller --window"
        raise ConvergenceError(
            "The interior point did not converge. "
            f"{cure if len(horizon) > 1 else 'Check the case'}.",
            diagnosis=Diagnosis("not_settled"),
        )

    def _solver(
        self, horizon: Horizon, penalty: float | None, shares: Mapping[str, Floats | float]
    ) -> Callable[[Floats | None], Found[_Balances]]:
        """A function that solves the programme for given sides of the storage units, or none."""
        from kronflow.solvers.engines import interior  # It imports numba.

        iterations, most = count(1), self.settings.max_rounds or 300

        def report(_: Iteration) -> None:
            if self.settings.progress is not None:
                self.settings.progress(Progress("interior point", next(iterations)))

        def solve(sides: Floats | None) -> Found[_Balances]:
            balances = self._state(horizon, sides, penalty, shares)
            attempt = partial(
                interior.solve, balances.programme, most_iterations=most, progress=report
            )
            if self.thorough:
                outcome = attempt()
            elif not (outcome := attempt(strategies=[interior.PREDICTOR_CORRECTOR])).converged:
                outcome = attempt(strategies=[interior.FIXED_CENTRING])
            return Found(horizon, balances, outcome, 0.0, elastic=penalty is not None)

        return solve

    def _without_waste(
        self, relaxed: Found[_Balances], solve: Callable[[Floats | None], Found[_Balances]]
    ) -> Found[_Balances] | None:
        """The best outcome in which no storage unit charges and discharges at once."""
        if not relaxed.outcome.converged:
            return None
        best = one_way(
            relaxed.horizon,
            lambda sides: solve(sides).outcome,
            relaxed.outcome,
            self.settings.gap,
            self.deadline,
        )
        return best and replace(relaxed, outcome=best[0], optimality_gap=best[1])

    def _state(
        self,
        horizon: Horizon,
        sides: Floats | None,
        penalty: float | None,
        shares: Mapping[str, Floats | float],
    ) -> _Balances:
        per_mwh, hours = (penalty or 0.0) * _typical_price(horizon), horizon.hours
        missed = None if penalty is None else per_mwh * hours * shares.get(BALANCE, 1.0)
        balances = self.balances(horizon, missed)
        programme, p = balances.programme, balances.p
        ramps.add(programme, horizon, p)
        storage.add(programme, horizon, p, sides)
        reserve.add(programme, horizon, p)
        emission_cap.add(programme, horizon, p)
        if penalty is not None:
            for name, weight in (
                (storage.NAME, 4.0),
                (reserve.NAME, hours / 2),
                (emission_cap.NAME, 1 / _typical_emission(horizon)),
            ):
                _add_elastic_variables(
                    programme, name, per_mwh * weight * np.asarray(shares.get(name, 1.0))
                )
        return balances

    def _with_last_prices(self, found: Found[_Balances], penalty: float | None) -> Found[_Balances]:
        """A demand or reserve that is only just met has no unique price. Use the last MW's cost."""
        horizon, p_mw = found.horizon, found.p_mw
        up_mw, down_mw = horizon.ramp_allowances()
        highest_cost = np.abs(horizon.priced_costs().slope(p_mw)).max()
        low_mw, high_mw = reachable(horizon)
        degenerate = (np.max([high_mw - p_mw, p_mw - low_mw], axis=2) <= FEASIBLE_MW).any()
        degenerate |= reserve.is_exhausted(found.outcome.prices, horizon, p_mw)
        if (
            not degenerate
            and np.abs(found.ramp_prices).max() <= 5 * highest_cost * horizon.hours.max()
        ):
            return found
        relax_mw = _RELAX_MW * (horizon.high_mw > horizon.low_mw)
        wider = replace(
            horizon,
            low_mw=horizon.low_mw - relax_mw * ~horizon.fleet.is_storage,
            high_mw=horizon.high_mw + relax_mw,
            ramp_up_mw=up_mw + _RELAX_MW,
            ramp_down_mw=down_mw + _RELAX_MW,
            running=horizon.is_running(),
            reserve_mw=None if horizon.reserve_mw is None else horizon.reserve_mw - _RELAX_MW,
        )
        if (relaxed := self.one_try(wider, penalty)) is None:
            return found
        names = ("prices", "state_prices", "balance_prices", "limit_prices")
        outcome = replace(found.outcome, **{name: getattr(relaxed.outcome, name) for name in names})
        outcome.prices[ramps.NAME] = -relaxed.ramp_prices[horizon.binding_ramps()]
        return replace(found, outcome=outcome)


def reachable(horizon: Horizon) -> tuple[Floats, Floats]:
    """The lowest and highest output to which each unit can have ramped, by period."""
    low, high = horizon.low_mw.copy(), horizon.high_mw.copy()
    if horizon.binding_ramps().any():
        up_mw, down_mw = horizon.ramp_allowances()
        least = most = np.nan_to_num(horizon.fleet.p0_mw)
        for t in range(len(horizon)):
            least = low[t] = np.maximum(low[t], least - down_mw[t])
            most = high[t] = np.minimum(high[t], most + up_mw[t])
    return low, high


def stuck_units(horizon: Horizon) -> Floats:
    """By period and unit: the MW by which its ramps keep it out of its range."""
    gap_mw = np.subtract(*reachable(horizon))
    return np.where(gap_mw > 1e-9, gap_mw, 0.0)


def _add_elastic_variables(programme: Programme, name: str, penalty: Floats) -> None:
    if name in programme.rows:
        costs = np.broadcast_to(penalty[..., None], (*programme.rows[name].shape, 2))
        missed = programme.add_variables(f"{name} missed", 0, np.inf, c1=costs)
        programme.add_term(name, Term(missed, (1, -1)))


def _typical_price(horizon: Horizon) -> float:
    slopes = horizon.priced_costs().slope(np.clip(0.0, horizon.low_mw, horizon.high_mw) + 1.0)
    return float(np.abs(slopes).mean()) or 1.0


def _typical_emission(horizon: Horizon) -> float:
    """In tonnes per MWh."""
    emissions, ends = horizon.fleet.emissions, np.array([horizon.low_mw, horizon.high_mw])
    slopes = 0.0 if emissions is None else emissions.slope(np.where(np.isinf(ends), 0.0, ends))
    return float(np.abs(slopes).mean()) or 1.0
