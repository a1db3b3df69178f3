"""Convex costs cut into smooth segments, and their lossless dispatch by sorted breakpoints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kronflow.model.fleet import Fleet
from kronflow.model.types import Floats, Ints

_PROBE_CELLS = 2048  # below this many numbers, an array operation costs no more than its call


@dataclass(frozen=True, eq=False)
class Segments:
    """The segments of each unit's cost curve, in order. A fill is the MW used of a segment.

    A fill x costs `slope x + c2 x^2 + c3 x^3`. Convex costs fill in order by themselves.
    """

    base_mw: Floats
    """By unit: its output with every segment empty. The other fields are by segment."""
    unit: Ints
    width_mw: Floats
    slope: Floats
    c2: Floats
    c3: Floats

    @classmethod
    def of(cls, fleet: Fleet) -> Segments:
        costs, unit = fleet.costs, np.arange(len(fleet))
        start, end, c1, c2, c3 = fleet.p_min_mw, fleet.p_max_mw, costs.c1, costs.c2, costs.c3
        if costs.piecewise:
            kinks = {
                k: [p for p in curve.p_mw[1:-1] if start[k] < p < end[k]]
                for k, curve in costs.piecewise.items()
            }
            counts = np.ones(len(fleet), dtype=np.intp)
            counts[list(kinks)] += [len(points) for points in kinks.values()]
            unit, first = np.repeat(unit, counts), np.cumsum(counts) - counts
            start, end, c1, c2, c3 = start[unit], end[unit], c1[unit], c2[unit], c3[unit]
            for k, curve in costs.piecewise.items():
                a, b = first[k], first[k] + counts[k]
                start[a + 1 : b] = end[a : b - 1] = kinks[k]
                c1[a:b] += curve.slopes[curve.segment(start[a:b])]
        local_c2 = c2 + 3 * c3 * start
        return cls(fleet.p_min_mw, unit, end - start, c1 + start * (c2 + local_c2), local_c2, c3)

    def outputs(self, fill_mw: Floats) -> Floats:
        return self.base_mw + np.bincount(self.unit, fill_mw, len(self.base_mw))

    def fill(self, p_mw: Floats) -> Floats:
        """The fills that give these outputs."""
        fill_mw = (p_mw - self.base_mw)[self.unit] - self._before_mw
        return np.minimum(np.maximum(fill_mw, 0), self.width_mw)

    @cached_property
    def _before_mw(self) -> Floats:
        """The widths of the unit's earlier segments."""
        before = np.cumsum(self.width_mw) - self.width_mw
        return before - before[np.searchsorted(self.unit, self.unit)]

    def marginal(self, fill_mw: Floats) -> Floats:
        return self.slope + fill_mw * (2 * self.c2 + 3 * self.c3 * fill_mw)

    def weighted(self, delivery: Floats) -> Segments:
        """The same costs by delivered MW, when each unit delivers this positive share."""
        g = delivery[self.unit]
        return replace(
            self,
            base_mw=self.base_mw * delivery,
            width_mw=self.width_mw * g,
            slope=self.slope / g,
            c2=self.c2 / g**2,
            c3=self.c3 / g**3,
        )


class MeritOrder:
    """The states through which the fills pass as the price rises.

    Each sorted breakpoint gives two states: before and after the flat segments at that price
    fill. Between neighbouring states, the fills of quadratic costs move in a straight line.
    """

    def __init__(self, segments: Segments) -> None:
        self.segments = segments
        self.cubic = bool(segments.c3.any())
        self.top = np.maximum(segments.marginal(segments.width_mw), segments.slope)
        self.rise = self.top - segments.slope
        self.flat = self.rise == 0
        used = segments.width_mw > 0
        prices = np.concatenate([segments.slope[used], self.top[used]])
        prices.sort()
        self.prices = (prices if len(prices) else segments.slope.max(keepdims=True)).repeat(2)
        # Of the states at one price, only the first leaves the flat segments empty.
        self.after = np.zeros(len(self.prices), dtype=bool)
        self.after[1:] = self.prices[1:] == self.prices[:-1]

    def fills(self, states: Ints) -> Floats:
        price = self.prices[states, None]
        tied = (price == self.top) & self.after[states, None]
        return np.where(tied | (price > self.top), self.segments.width_mw, self._rising(price))

    def clear(self, total_mw: float) -> tuple[Floats, float]:
        """The cheapest fills with this sum, and the cost of the next MW. Ties share by width."""
        probes = max(_PROBE_CELLS // len(self.top), 1) + 1
        low, high = 0, len(self.prices) - 1
        while high - low > probes:
            states = low + (high - low) * np.arange(1, probes) // probes
            k = int(self.fills(states).sum(axis=1).searchsorted(total_mw, side="right"))
            low, high = states[k - 1] if k else low, states[k] if k < len(states) else high
        states = np.arange(low, high + 1)
        fills, prices = self.fills(states), self.prices[states]
        while True:
            totals = fills.sum(axis=1)
            k = min(max(int(totals.searchsorted(total_mw, side="right")), 1), len(totals) - 1)
            a, b = prices[k - 1], prices[k]
            if not self.cubic or b - a <= 1e-13 * max(abs(a), abs(b), 1e-3):
                break
            prices = np.linspace(a, b, min(probes, 32) + 1)
            between = np.where(self.flat, fills[k - 1], self._rising(prices[1:-1, None]))
            fills = np.vstack([fills[k - 1], between, fills[k]])
        span = totals[k] - totals[k - 1]
        share = min(max((total_mw - totals[k - 1]) / span, 0.0), 1.0) if span > 0 else 1.0
        return fills[k - 1] + share * (fills[k] - fills[k - 1]), float(a + share * (b - a))

    def _rising(self, price: Floats) -> Floats:
        """The fill at which each segment's incremental cost meets the price; 0 if it is flat."""
        segments = self.segments
        excess = np.minimum(np.maximum(price - segments.slope, 0), self.rise)
        if not self.cubic:
            return excess / (self.rise + self.flat) * segments.width_mw
        root = segments.c2 + np.sqrt(np.maximum(segments.c2**2 + 3 * segments.c3 * excess, 0))
        fill = np.minimum(excess / np.where(root > 0, root, 1), segments.width_mw)
        return np.where((excess == self.rise) & ~self.flat, segments.width_mw, fill)
