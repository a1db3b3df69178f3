"""A lower bound by Lagrangian relaxation of each period's balance. Ramps and zones are kept.

At given prices each unit's best trajectory is a dynamic programme over cells of its range. The
cells are a relaxation: each costs no more than any output in it, and a move between two is allowed
if any of their outputs allow it. The loss is replaced by a separable under- or overestimator, as
the sign of the price requires. So the bound is valid at any prices, however coarse the cells.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kronflow.model.compiling import compiled
from kronflow.model.types import Floats, Ints
from kronflow.solvers.horizon.nonconvex.clock import Clock
from kronflow.solvers.horizon.nonconvex.units import Units
from kronflow.solvers.nonconvex.envelope import SNAP_MW

_LEVELS = ((128, 300, 0.1, 1e-3, 0.6), (2048, 80, 2e-3, 1e-4, 0.7), (65536, 1, 0.0, 0.0, 1.0))
"""Cells a unit, steps, the first and last step over a typical price, and share of time left."""
_MOST_CELLS = 100_000_000  # in one level, over all its steps, periods and units
_MOST_STATES = 4_000_000  # of one unit, which bounds the memory


class Dual:
    def __init__(self, units: Units, near_mw: Floats) -> None:
        self.units = units
        self.mean_mw = near_mw
        """The running mean of the units' answers, which tends to the relaxed optimum."""
        slopes = units.horizon.fleet.costs.without_valves().slope(near_mw)
        self.prices = np.median(slopes[:, units.movable], axis=1)

    def ascend(self, clock: Clock) -> Iterator[float]:
        """Subgradient ascent, which yields a bound at each step. Adam's rule sets the steps."""
        units, horizon = self.units, self.units.horizon
        scale, coarser = units.price_scale(), 0
        for count, steps, first, last, share in _LEVELS:
            most = min(_MOST_CELLS // (steps * units.weight.size), _MOST_STATES // len(horizon))
            count = min(count, max(most, 64))
            if coarser and (count < 2 * coarser or not clock.left_s):
                continue
            cells = [_Cells(units, unit, count) for unit in range(len(units.curves))]
            coarser = count
            first_moment, second_moment = np.zeros((2, len(horizon)))
            best, best_prices = -math.inf, self.prices
            for step, stage in enumerate(clock.share(share).stages(steps), 1):
                bound, p_mw, short_mw = self._evaluate(cells)
                if bound > best:
                    best, best_prices = bound, self.prices
                yield bound
                self.mean_mw = self.mean_mw + 0.1 * (p_mw - self.mean_mw)
                first_moment += (short_mw - first_moment) * max(0.4, 1 / step)
                second_moment += (short_mw**2 - second_moment) * max(0.1, 1 / step)
                size = first ** (1 - stage) * last**stage * np.maximum(np.abs(self.prices), scale)
                self.prices = self.prices + size * first_moment / np.sqrt(second_moment + 1e-12)
            self.prices = best_prices

    def _evaluate(self, cells: list[_Cells]) -> tuple[float, Floats, Floats]:
        """The bound, the units' answers, and what they leave short of the relaxed balance."""
        units, horizon = self.units, self.units.horizon
        near = np.clip(self.mean_mw, units.low_mw, units.high_mw)
        multipliers = self.prices * horizon.hours
        delivery, short = 1 - units.loss.incremental(near), -horizon.mismatch_mw(near)
        curvature_term = np.where(multipliers[:, None] < 0, units.shifts[1], -units.shifts[0])
        terms = [units.weight, units.up_mw, units.down_mw, near]
        table = np.stack(
            [*terms, -multipliers[:, None] * delivery, multipliers[:, None] * curvature_term],
            axis=-1,
        )
        p_mw, bound = np.empty(near.shape[::-1]), float(multipliers @ short)
        for unit, own in enumerate(cells):
            bound += own.cheapest(np.array(table[:, unit], order="C"), p_mw[unit])
        away = p_mw.T - near
        return bound, p_mw.T, short + (away * (curvature_term * away - delivery)).sum(axis=1)


class _Cells:
    """Intervals, in order, that cover a unit's allowed outputs and hold no kink inside them."""

    def __init__(self, units: Units, unit: int, count: int) -> None:
        curve, low, high = units.curves[unit], units.low_mw[:, unit], units.high_mw[:, unit]
        exact = np.unique(np.concatenate([np.clip(curve.kinks, low.min(), high.max()), low, high]))
        nodes = np.union1d(exact, np.linspace(low.min(), high.max(), count))
        lows, highs = np.append(nodes[:-1], exact), np.append(nodes[1:], exact)
        kept = np.lexsort((highs, lows))
        for start, end in curve.zones.items():
            inside = (lows[kept] < end) & (highs[kept] > start) & (lows[kept] < highs[kept])
            kept = kept[~inside]
        ends = np.column_stack([lows[kept], highs[kept]])
        costs = units.horizon.fleet.costs.take(np.array([unit]))
        # The valve term is concave in a cell, so only the polynomial can sag below the chord.
        curvature = costs.without_valves().curvature(ends[..., None]).max(axis=1).clip(0)
        values = costs.value(ends[..., None])[..., 0] - curvature * np.diff(ends) ** 2 / 8
        self.table = np.array(np.hstack([ends, values]), order="C")
        first, stop = ends[:, 0].searchsorted(low), ends[:, 1].searchsorted(high, side="right")
        self.spans = np.column_stack([first, stop])

    def cheapest(self, terms: Floats, p_mw: Floats) -> float:
        shape = (len(terms), len(self.table))
        queue = np.empty(len(self.table), dtype=np.intp)
        return _cheapest(self.table, self.spans, terms, p_mw, np.empty(shape), queue)


@compiled(error_model="numpy")
def _cheapest(
    cells: Floats, spans: Ints, terms: Floats, p_mw: Floats, value: Floats, queue: Ints
) -> float:
    """The least of the sum of weight cost + slope d + curvature_term d^2, where d = p - near.

    That term is concave, so each cell is cheapest at an end. The pass runs backwards, with
    a queue for the least value within a ramp; the trajectory is then read off forwards.
    """
    last = len(terms) - 1
    for t in range(last, -1, -1):
        weight, near, slope, curvature_term = terms[t, 0], terms[t, 3], terms[t, 4], terms[t, 5]
        after = min(t + 1, last)
        up, down = terms[after, 1] + 4 * SNAP_MW, terms[after, 2] + 4 * SNAP_MW
        head, tail, joining, stop = 0, 0, spans[after, 0], spans[after, 1]
        for cell in range(spans[t, 0], spans[t, 1]):
            low, high = cells[cell, 0], cells[cell, 1]
            least = min(
                weight * cells[cell, 2] + (low - near) * (slope + curvature_term * (low - near)),
                weight * cells[cell, 3] + (high - near) * (slope + curvature_term * (high - near)),
            )
            if t < last:
                while joining < stop and cells[joining, 0] <= high + up:
                    while tail > head and value[after, queue[tail - 1]] >= value[after, joining]:
                        tail -= 1
                    queue[tail] = joining
                    tail, joining = tail + 1, joining + 1
                while head < tail and cells[queue[head], 1] < low - down:
                    head += 1
                least += value[after, queue[head]] if head < tail else math.inf
            value[t, cell] = least
    total, low, high = 0.0, -math.inf, math.inf
    for t in range(last + 1):
        low, high = low - (terms[t, 2] + 4 * SNAP_MW), high + (terms[t, 1] + 4 * SNAP_MW)
        least, best = math.inf, spans[t, 0]
        for cell in range(spans[t, 0], spans[t, 1]):
            if value[t, cell] < least and cells[cell, 1] >= low and cells[cell, 0] <= high:
                least, best = value[t, cell], cell
        low, high = cells[best, 0], cells[best, 1]
        p_mw[t] = (low + high) / 2
        total = least if t == 0 else total
    return total
