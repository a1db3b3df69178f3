"""Simulated annealing of some units over some periods. Only improvements are kept."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from kronflow.model.types import Floats, Ints
from kronflow.solvers.horizon.nonconvex.clock import Clock
from kronflow.solvers.horizon.nonconvex.pairs import Pairs
from kronflow.solvers.horizon.nonconvex.units import FEASIBLE_MW, Units

_MOST_UNITS, _MOST_PERIODS = 12, 24  # in one reheat: in more, some part always ends up worse
_HIGHEST_TEMPERATURE, _FINAL_TEMPERATURE = 0.7, 0.02  # in multiples of `barrier_height`
_BATCH = 10_000  # moves times periods between looks at the clock


class Annealer:
    """Needs at least two units that can move."""

    def __init__(self, units: Units, seed: int) -> None:
        self.units, self.rng = units, np.random.default_rng(seed % 2**64)
        self.pairs, self.barrier_height = Pairs(units, self.rng), units.barrier_height()
        periods, size = len(units.horizon), len(units.movable)
        self.parts = math.ceil(size / _MOST_UNITS) * math.ceil(periods / _MOST_PERIODS)
        """How many reheats it takes to cover the horizon."""
        self.pool: deque[tuple[Floats, Floats]] = deque(maxlen=max(24 // self.parts, 1))

    def balance(self, target_mw: Floats, clock: Clock) -> Floats:
        """A schedule near the target that meets every limit, and the balance if it can."""
        units, p_mw = self.units, self.units.follow(target_mw)
        for attempt in range(20):
            p_mw = self._anneal(p_mw, units.movable, (0, len(p_mw)), 4, 0.0, Clock(math.inf))
            if units.is_feasible(p_mw) or (attempt > 2 and not clock.left_s):
                break
        return p_mw

    def refine(self, p_mw: Floats, moves_per_unit: int, clock: Clock) -> Floats:
        """One pass at a low temperature over all units and periods."""
        everything = self.units.movable, (0, len(p_mw))
        return self._recombine(p_mw, self._anneal(p_mw, *everything, moves_per_unit, 0.05, clock))

    def reheat(self, p_mw: Floats, moves_per_unit: int, clock: Clock) -> Floats:
        """A feasible schedule that costs no more than the given one."""
        rng, movable = self.rng, self.units.movable
        group = rng.choice(movable, min(len(movable), _MOST_UNITS), replace=False)
        length = _MOST_PERIODS if rng.random() < 0.5 else int(rng.integers(4, _MOST_PERIODS))
        spare = len(p_mw) - length
        first = int(np.clip(rng.integers(-2, max(spare, 0) + 3), 0, max(spare, 0)))
        span = first, min(first + length, len(p_mw))
        temperature = _HIGHEST_TEMPERATURE * 4 ** -rng.random() * (4 if rng.random() < 0.1 else 1)
        start_mw = p_mw
        if self.parts == 1 and rng.random() < 0.2:  # for what no trade between two units reaches
            low, high = self.units.low_mw, self.units.high_mw
            start_mw = self.balance(low + rng.random(low.shape[1]) * (high - low), clock)
        return self._recombine(
            p_mw, self._anneal(start_mw, group, span, moves_per_unit, temperature, clock)
        )

    def _anneal(
        self,
        p_mw: Floats,
        group: Ints,
        span: tuple[int, int],
        moves_per_unit: int,
        temperature: float,
        clock: Clock,
    ) -> Floats:
        """Cool from this temperature, and spend the last tenth of the moves on plain descent."""
        size, moves = len(group), moves_per_unit * len(group)
        batches = math.ceil(moves * (span[1] - span[0]) / _BATCH)
        count = math.ceil(moves / batches)
        for stage in clock.stages(batches):
            cooled = (stage * (batches - 1) + np.arange(1, count + 1) / count) / batches / 0.9
            temperatures = np.where(
                cooled < 1, temperature ** (1 - cooled.clip(0, 1)) * _FINAL_TEMPERATURE**cooled, 0
            )
            one = self.rng.integers(size, size=count)
            other = (one + self.rng.integers(1, size, size=count)) % size
            pairs = group[np.column_stack([one, other])]
            p_mw = self.pairs.trade(p_mw, pairs, span, temperatures * self.barrier_height)
        return p_mw

    def _recombine(self, best_mw: Floats, new_mw: Floats) -> Floats:
        """The cheapest schedule that takes each period from the best or from a recent result."""
        units = self.units
        self.pool.append((new_mw, self._period_costs(new_mw)))
        outputs = np.stack([best_mw, *(p_mw for p_mw, _ in self.pool)], axis=1)
        costs = np.stack([self._period_costs(best_mw), *(cost for _, cost in self.pool)], axis=1)
        total, parents = costs[0], []
        for t in range(1, len(outputs)):
            rise = outputs[t, :, None] - outputs[t - 1]
            excess = np.maximum(rise - units.up_mw[t], -rise - units.down_mw[t]).max(axis=2)
            offers = np.where(excess <= FEASIBLE_MW, total, np.inf)
            parents.append(offers.argmin(axis=1))
            total = costs[t] + offers.min(axis=1)
        path = [total.argmin()]
        for parent in reversed(parents):
            path.append(parent[path[-1]])
        return outputs[np.arange(len(outputs)), path[::-1]]

    def _period_costs(self, p_mw: Floats) -> Floats:
        horizon = self.units.horizon
        balanced = np.abs(horizon.mismatch_mw(p_mw)) <= FEASIBLE_MW
        return np.where(balanced, horizon.costs(p_mw).sum(axis=1), np.inf)
