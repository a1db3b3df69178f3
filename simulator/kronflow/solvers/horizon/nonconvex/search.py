"""A horizon with zones, valve points or other non-convex costs: a seeded search, and a bound.

The periods are first solved alone, which is optimal if the results meet the ramp limits.
Otherwise Lagrangian relaxation gives a bound and a start, which simulated annealing improves until
the gap closes, the search stalls or the time runs out. Work is counted in moves and not in seconds,
so a run that ends well before its time limit depends on the seed alone.
"""

from __future__ import annotations

import math
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from kronflow.model.errors import ConvergenceError, Diagnosis, InfeasibleError
from kronflow.model.horizon import Horizon, HorizonSolution
from kronflow.model.options import Settings
from kronflow.model.progress import Progress, Round
from kronflow.model.types import Floats
from kronflow.model.wording import Note
from kronflow.solvers.horizon.nonconvex.clock import Clock
from kronflow.solvers.horizon.nonconvex.feasible import candidates, first_failure
from kronflow.solvers.horizon.nonconvex.periods import solve_apart
from kronflow.solvers.horizon.nonconvex.polish import Priced, polish
from kronflow.solvers.horizon.nonconvex.units import Units
from kronflow.solvers.nonconvex.global_search import (
    GAP_REACHED,
    INTERRUPTED,
    PROVED_GAP,
    REPORT_EVERY_S,
    ROUNDING,
    bound_and_gap,
    if_finite,
    out_of_time,
)

if TYPE_CHECKING:
    from kronflow.solvers.horizon.nonconvex.anneal import Annealer

_GRACE_S = 2.0  # whatever the limit, for a first schedule or the reason why there is none


def solve(horizon: Horizon, settings: Settings) -> HorizonSolution:
    """An error's `diagnosis.period` is a position."""
    default_s = min(max(horizon.low_mw.size / 12, 20.0), 60.0)
    clock = Clock(default_s if settings.time_limit is None else settings.time_limit)
    try:
        search = _HorizonSearch(Units(horizon), settings, clock)
        try:
            return search.solution(search.run())
        except KeyboardInterrupt:
            if search.best_mw is None:
                raise
            return search.solution(INTERRUPTED)
    except (InfeasibleError, ConvergenceError) as error:
        raise first_failure(horizon, Clock(max(clock.left_s, _GRACE_S))) or error from None


class _HorizonSearch:
    def __init__(self, units: Units, settings: Settings, clock: Clock) -> None:
        self.units, self.horizon, self.settings, self.clock = units, units.horizon, settings, clock
        self.best_mw: Floats | None = None
        self.priced: Priced | None = None
        """The last schedule that was polished, and its prices."""
        self.prices = np.zeros(len(units.horizon))
        self.cost, self.bound = math.inf, -math.inf
        self.rounds: list[Round] = []
        self.report_at_s = 0.0
        self.ending = out_of_time(clock.seconds)

    def run(self) -> Note:
        """Search, and say what ended it."""
        units = self.units
        apart_mw = self._solve_apart(0 * units.weight, 0.15 if units.are_coupled else 0.7)
        if not self._is_done():
            guesses = (self.best_mw, apart_mw, (units.low_mw + units.high_mw) / 2)
            self._search(next(guess for guess in guesses if guess is not None))
        return GAP_REACHED if self._is_done() else self.ending

    def solution(self, ending: Note) -> HorizonSolution:
        self._polish(Clock(0.0))
        assert self.best_mw is not None
        self.bound, gap = bound_and_gap(self.cost, self.bound)
        known = if_finite(self.bound)
        notes = []
        if gap > PROVED_GAP:
            state = "but no bound is known yet" if known is None else f"with a gap of {gap:.2g}"
            notes.append(Note(ending.code, f"{ending} This is the best schedule found, {state}."))
        self._record()
        return HorizonSolution(
            self.best_mw,
            self.prices,
            "feasible" if notes else "optimal",
            lower_bound=known,
            rounds=tuple(self.rounds),
            notes=tuple(notes),
            ramp_prices=None if self.priced is None else self.priced.ramp_prices,
        )

    def _search(self, near_mw: Floats) -> None:
        # These two import numba, which takes a second, and compile on their first run.
        from kronflow.solvers.horizon.nonconvex.anneal import Annealer
        from kronflow.solvers.horizon.nonconvex.dual import Dual

        units, clock = self.units, self.clock
        annealer = Annealer(units, self.settings.seed) if len(units.movable) > 1 else None
        if self.best_mw is None:
            self._find_feasible(annealer, near_mw)
        assert self.best_mw is not None
        dual = Dual(units, self.best_mw)
        for bound in dual.ascend(clock.share(0.4)):
            self.bound, self.prices = max(self.bound, bound), dual.prices
            if self._is_done():
                return
        if annealer is None or not clock.left_s:
            return
        self._offer(annealer.balance(dual.mean_mw, clock))
        self._offer(annealer.refine(self.best_mw, 40, clock.share(0.4)))
        polish_s = self._polish(clock.share(0.1))
        self._price_ramps()
        self._reheat(
            annealer, Clock(max(0.98 * clock.left_s - min(polish_s, 0.2 * clock.left_s), 0))
        )
        self._polish(clock)
        self._price_ramps()

    def _find_feasible(self, annealer: Annealer | None, near_mw: Floats) -> None:
        units, clock = self.units, Clock(max(0.8 * self.clock.left_s, _GRACE_S))
        p_mw = near_mw if annealer is None else annealer.balance(near_mw, clock)
        if self._offer(p_mw):
            return
        for candidate in candidates(units, p_mw, clock):
            p_mw = units.follow(candidate)
            if self._offer(p_mw) or (annealer and self._offer(annealer.balance(p_mw, clock))):
                return
            if (priced := polish(units, p_mw, clock)) and self._offer(priced.p_mw):
                return
        missed_mw = np.abs(self.horizon.mismatch_mw(p_mw))
        period = int((missed_mw >= missed_mw.max() / 10).argmax())
        raise ConvergenceError(
            "The search ended with no feasible schedule found, and no proof that there is none. "
            "Raise --time-limit, or use --ignore zones or --ignore ramps.",
            diagnosis=Diagnosis("not_settled", period=period),
        )

    def _reheat(self, annealer: Annealer, clock: Clock) -> None:
        """Passes of ever slower cooling, until a long run of them brings nothing."""
        size = len(self.units.movable)
        slowest = min(5 * size * size, 500)
        patience = min(25 + size * len(self.horizon) // 8, 60)
        improved_at = 0
        for done in count(1):
            before = self.cost
            for _ in range(annealer.parts):
                if self._is_done() or not clock.left_s:
                    return
                assert self.best_mw is not None
                self._offer(annealer.reheat(self.best_mw, min(20 * done, slowest), clock))
            if self.cost < before - 1e-8 * abs(before):
                if annealer.parts <= 4:
                    self._polish(clock)
                improved_at = done
            if done - improved_at >= patience:
                self.ending = Note("stalled", "The search stopped improving.")
                return

    def _solve_apart(self, ramp_prices: Floats, share: float) -> Floats | None:
        gap = min(self.settings.gap, PROVED_GAP) / 10
        clock = Clock(max(share * self.clock.left_s, 0.2))
        found = solve_apart(self.units, ramp_prices, gap, clock, self._report)
        if found is None:
            return None
        bound, p_mw, prices = found
        self.bound = max(self.bound, bound)
        if self._offer(p_mw) and self.best_mw is p_mw:
            self.prices = prices
        return p_mw

    def _price_ramps(self) -> None:
        """The best schedule's own ramp prices often prove it."""
        prices = None if self.priced is None else self.priced.ramp_prices
        if prices is not None and prices[1:].any() and self.clock.left_s and not self._is_done():
            self._solve_apart(prices, 0.15)

    def _polish(self, clock: Clock) -> float:
        """It returns the seconds that it took."""
        started_s = clock.spent_s
        fresh = self.priced is None or self.priced.p_mw is not self.best_mw
        if fresh and self.best_mw is not None:
            if priced := polish(self.units, self.best_mw, clock):
                self.best_mw, self.cost = priced.p_mw, self.horizon.cost(priced.p_mw)
                self.prices = priced.prices
            self.priced = priced
            self._record()
        return clock.spent_s - started_s

    def _offer(self, p_mw: Floats) -> bool:
        """Keep a schedule if it is the best so far, and say whether it is feasible."""
        if not self.units.is_feasible(p_mw):
            return False
        if (cost := self.horizon.cost(p_mw)) < self.cost - 1e-12 * abs(cost):
            self.best_mw, self.cost = p_mw, cost
        return True

    def _is_done(self) -> bool:
        self._report()
        allowed = max(self.settings.gap * abs(self.cost), ROUNDING)
        return self.best_mw is not None and self.cost - self.bound <= allowed

    def _report(self) -> None:
        spent_s, limit_s = self.clock.spent_s, self.clock.seconds
        if self.settings.progress is not None and spent_s >= self.report_at_s:
            self.report_at_s = spent_s + REPORT_EVERY_S
            known = if_finite(limit_s), if_finite(self.cost), if_finite(min(self.bound, self.cost))
            self.settings.progress(Progress("schedule search", min(spent_s, limit_s), *known))

    def _record(self) -> None:
        """An entry of the history holds means over the periods, but for the cost and its bound."""
        assert self.best_mw is not None
        horizon, bound = self.horizon, min(self.bound, self.cost)
        series = self.prices, horizon.losses_mw(self.best_mw), horizon.mismatch_mw(self.best_mw)
        price, loss_mw, mismatch_mw = (float(np.average(v, weights=horizon.hours)) for v in series)
        self.rounds.append(Round(price, self.cost, loss_mw, mismatch_mw, if_finite(bound)))
