"""One unit's cost curve, and its convex envelope (underestimator) on a range of output.

Between kinks (valve points, piecewise points, zone edges) the second derivative of a cost is a
convex function of output. So a chord lies below the cost if it leaves both ends on the lower
side; and in any case the cost sags below the chord no more than a parabola with the larger of
the two end curvatures does. Both facts give corners whose lower hull is a valid bound.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right, insort
from itertools import pairwise
from typing import NamedTuple

from kronflow.model.errors import InputError
from kronflow.model.fleet import Fleet, Interval

Edge = tuple[float, float, float]
"""Slope at its start, width in MW, and quadratic coefficient."""

_MOST_VALVE_POINTS = 100_000
_MOST_CACHED = 20_000
SNAP_MW = 1e-9


class Envelope(NamedTuple):
    """A convex function given by its corners and the edges between them."""

    p_mw: list[float]
    cost: list[float]
    sag: list[float]
    """How far each corner was lowered because the knots are coarse."""
    slopes: list[float]
    edges: list[Edge]
    straight: bool


class Curve:
    """The cost of one unit, and of all that are like it, less its constant term."""

    def __init__(self, fleet: Fleet, unit: int) -> None:
        costs = fleet.costs
        self.c1, self.c2, self.c3 = (float(c[unit]) for c in (costs.c1, costs.c2, costs.c3))
        self.e, self.f = abs(float(costs.valve_e[unit])), abs(float(costs.valve_f[unit]))
        self.origin = float(costs.valve_origin_mw[unit])
        self.allowed = allowed = fleet.allowed(unit)
        low, high = allowed[0][0], allowed[-1][1]
        self.zones = {a[1]: b[0] for a, b in pairwise(allowed)}
        kinks = {end for piece in allowed for end in piece}
        self.is_quadratic = self.c2 >= 0 and not self.c3 and not self.e * self.f
        self.points: tuple[float, ...] = ()
        self.lines = [(0.0, 0.0)]
        if piecewise := costs.piecewise.get(unit):
            self.points = tuple(map(float, piecewise.p_mw[1:-1]))
            starts = zip(piecewise.p_mw, piecewise.cost, piecewise.slopes.tolist(), strict=False)
            self.lines = [(float(y - slope * p), slope) for p, y, slope in starts]
            self.is_quadratic &= piecewise.is_convex
            kinks.update(self.points)
        if self.e * self.f:
            period = math.pi / self.f
            if (high - low) / period > _MOST_VALVE_POINTS:
                raise InputError(
                    f"Unit {fleet.labels[unit]} has over {_MOST_VALVE_POINTS} valve points in its "
                    "range. Check p_max_mw, and that valve_f is in radians per MW.",
                    elements=[fleet.labels[unit]],
                )
            first, last = (math.ceil((end - self.origin) / period) for end in (low, high))
            kinks.update(self.origin + k * period for k in range(first, last))
        self.kinks = sorted(p for p in kinks if low <= p <= high and not self.zone_around(p))
        self._knots = list(self.kinks)
        self._envelopes: dict[Interval, Envelope] = {}
        self._corners: dict[Interval, list[tuple[float, float, float]]] = {}

    def value(self, p: float) -> float:
        level, slope = self.lines[bisect_right(self.points, p)]
        valve = abs(self.e * math.sin(self.f * (p - self.origin)))
        return level + valve + p * (slope + self.c1 + p * (self.c2 + p * self.c3))

    def slope(self, p: float, within: float) -> float:
        """The slope at p of the smooth piece that holds the output `within`."""
        side = math.copysign(self.e * self.f, math.sin(self.f * (within - self.origin)))
        valve = side * math.cos(self.f * (p - self.origin))
        line = self.lines[bisect_right(self.points, within)][1]
        return line + valve + self.c1 + p * (2 * self.c2 + 3 * p * self.c3)

    def curvature(self, p: float) -> float:
        valve = abs(self.e * math.sin(self.f * (p - self.origin)))
        return 2 * self.c2 + 6 * self.c3 * p - self.f**2 * valve

    def zone_around(self, p: float) -> Interval | None:
        for low, high in self.zones.items():
            if low < p < high:
                return low, high
        return None

    def allowed_range(self, p: float) -> Interval:
        """The range between zones that holds this output."""
        return next(piece for piece in self.allowed if p <= piece[1])

    def smooth_piece(self, p: float) -> Interval:
        """The kinks on either side of an allowed output; or twice the one that it is on."""
        k = bisect_left(self.kinks, p - SNAP_MW)
        return self.kinks[k if self.kinks[k] <= p + SNAP_MW else k - 1], self.kinks[k]

    def envelope(self, low: float, high: float) -> Envelope:
        """The bound on a range whose ends lie outside the zones."""
        found = self._envelopes.get((low, high))
        if found is None:
            if len(self._envelopes) > _MOST_CACHED:
                self._envelopes.clear()
                self._corners.clear()
            inner = self._knots[bisect_right(self._knots, low) : bisect_left(self._knots, high)]
            knots = [low, *inner, high] if high > low else [low]
            found = self._bridged(knots) if self.is_quadratic else self._hull(knots)
            self._envelopes[low, high] = found
        return found

    def refine(self, p: float) -> None:
        """Tighten every later envelope near this output."""
        insort(self._knots, p)
        self._envelopes.clear()

    def tangent_model(self, p: float) -> tuple[float, list[Edge]]:
        """The start and edges of a convex model that touches the cost at this allowed output."""
        kinks, c2 = self.kinks, max(self.curvature(p), 0.0) / 2
        first = max(bisect_left(kinks, p - SNAP_MW) - 1, 0)
        last = bisect_right(kinks, p + SNAP_MW) + 1
        start, slope_before = p, -math.inf
        edges: list[Edge] = []
        for a, b in pairwise(kinks[first:last]):
            slope = self.slope(p, (a + b) / 2)
            if a in self.zones and b == self.zones[a]:
                if edges:
                    break
                start = b
                continue
            if not edges or slope < slope_before:  # at a concave kink, look to the right only
                start, edges = a, []
            edges.append((slope - 2 * c2 * (p - a), b - a, c2))
            slope_before = slope
        return start, edges

    def _bridged(self, knots: list[float]) -> Envelope:
        """A convex quadratic cost is its own envelope, but for a chord across each zone."""
        cost = [self.value(p) for p in knots]
        edges = [
            ((cost[k + 1] - cost[k]) / (b - a), b - a, 0.0)
            if a in self.zones
            else (self.slope(a, (a + b) / 2), b - a, self.c2)
            for k, (a, b) in enumerate(pairwise(knots))
        ]
        slopes = [edge[0] for edge in edges]
        straight = not any(edge[2] for edge in edges) and slopes == sorted(slopes)
        return Envelope(knots, cost, [0.0] * len(knots), slopes, edges, straight)

    def _hull(self, knots: list[float]) -> Envelope:
        p_mw, cost, sag = [knots[0]], [self.value(knots[0])], [0.0]
        slopes: list[float] = []
        for piece in pairwise(knots):
            for p, y, lowered in self._corners.get(piece) or self._corners_of(*piece):
                slope = (y - cost[-1]) / (p - p_mw[-1])
                while slopes and slope <= slopes[-1]:
                    del p_mw[-1], cost[-1], sag[-1], slopes[-1]
                    slope = (y - cost[-1]) / (p - p_mw[-1])
                p_mw.append(p)
                cost.append(y)
                sag.append(lowered)
                slopes.append(slope)
        edges = [(slope, p_mw[k + 1] - p_mw[k], 0.0) for k, slope in enumerate(slopes)]
        return Envelope(p_mw, cost, sag, slopes, edges, True)

    def _corners_of(self, a: float, b: float) -> list[tuple[float, float, float]]:
        """Output, cost and sag of the corners after a, up to b."""
        start, end, middle = self.value(a), self.value(b), (a + b) / 2
        corners, chord = [(b, end, 0.0)], (end - start) / (b - a)
        runs = b - a > SNAP_MW and a not in self.zones
        if runs and not self.slope(a, middle) >= chord >= self.slope(b, middle):
            sag = max(self.curvature(a), self.curvature(b)) * (b - a) ** 2 / 4
            if sag > 0:
                corners.insert(0, (middle, (start + end) / 2 - sag, sag))
        self._corners[a, b] = corners
        return corners


def curves_of(fleet: Fleet) -> list[Curve]:
    """A curve for each unit. Units that differ only in their constant term share one."""
    costs = fleet.costs
    origin = costs.valve_origin_mw * costs.has_valve
    columns = (costs.c1, costs.c2, costs.c3, costs.valve_e, costs.valve_f, origin)
    shared: dict[object, Curve] = {}
    curves = []
    for unit, terms in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        key = (terms, tuple(fleet.allowed(unit)), costs.piecewise.get(unit))
        if key not in shared:
            shared[key] = Curve(fleet, unit)
        curves.append(shared[key])
    return curves
