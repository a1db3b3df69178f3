"""The closed-form lambda of Mohamed and Kalantan, for methods `cfs` and `icfs`.

Each output is a polynomial of its incremental cost: of degree 1, which is exact, for a quadratic
cost, and a fit of degree 2 for a cubic one. With linear losses the balance is then a quadratic in
lambda (their equation 27). A linear or piecewise cost has no such polynomial, so a fleet with one
gets the same lambda from its sorted breakpoints.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.fleet import Fleet
from kronflow.model.types import Floats
from kronflow.solvers.merit_order import MeritOrder, Segments

_FIT_POINTS = 25


class ClosedForm:
    """`delivery` is one over the penalty factors, and must be positive."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, costs = fleet, fleet.costs
        self._low, self._high = fleet.p_min_mw, fleet.p_max_mw
        self._movable = self._high > self._low
        self._first, self._last = costs.slope(self._low), costs.slope(self._high)
        self._rising = self._last > self._first
        self._rising[list(costs.piecewise)] = False
        self._smooth = bool(self._rising[self._movable].all())
        steepness = np.where(costs.c2 > 0, 2 * costs.c2, np.inf)
        self._alpha = np.array([-costs.c1 / steepness, 1 / steepness, np.zeros(len(fleet))])
        cubic = np.flatnonzero((costs.c3 != 0) & self._rising)
        samples = np.linspace(self._low, self._high, _FIT_POINTS)
        for unit in cubic:
            slopes = costs.slope(samples)[:, unit]
            self._alpha[:, unit] = np.polynomial.polynomial.polyfit(slopes, samples[:, unit], 2)
        self.is_fitted = self._smooth and len(cubic) > 0

    def clear(self, delivery: Floats, total_mw: float) -> tuple[Floats, float]:
        """The outputs with `delivery @ p_mw = total_mw`, or the nearest, and their lambda."""
        if not self._smooth or not self._movable.any():
            return self._by_breakpoints(delivery, total_mw)
        free, p_mw, price = self._movable.copy(), self._low.copy(), 0.0
        while free.any():
            price = self._root(delivery, free, total_mw - float(delivery[~free] @ p_mw[~free]))
            wanted = self._polynomial(price * delivery)
            p_mw[free] = np.clip(wanted, self._low, self._high)[free]
            # Only the side with the larger total violation is sure to stay at its limits.
            cut_off = (wanted - p_mw) * free
            if not cut_off.any():
                break
            weight = delivery @ cut_off
            free &= cut_off == 0 if weight == 0 else cut_off * weight <= 0
        return p_mw, price

    def outputs(self, price: float, delivery: Floats, otherwise_mw: Floats) -> Floats:
        """The outputs at another lambda. A unit with no polynomial stays as it is."""
        wanted = np.clip(self._polynomial(price * delivery), self._low, self._high)
        return np.where(self._rising, wanted, otherwise_mw)

    def _polynomial(self, incremental: Floats) -> Floats:
        constant, linear, square = self._alpha
        turn = np.divide(-linear, 2 * square, out=np.zeros_like(linear), where=square != 0)
        # Past its vertex a fitted parabola would turn back.
        incremental = np.where(square * (incremental - turn) < 0, turn, incremental)
        return constant + incremental * (linear + incremental * square)

    def _root(self, delivery: Floats, free: np.ndarray, total_mw: float) -> float:
        """The root of A + B lambda + C lambda^2 on the rising side, in a form that allows C = 0."""
        a, b, c = (self._alpha[k, free] @ delivery[free] ** (k + 1) for k in range(3))
        a -= total_mw
        root = np.sqrt(max(b * b - 4 * a * c, 0.0))
        return float(-2 * a / (b + root) if b > 0 and root > 0 else (root - b) / (2 * c))

    def _by_breakpoints(self, delivery: Floats, total_mw: float) -> tuple[Floats, float]:
        segments = Segments.of(self._fleet)
        above_mw = total_mw - float(delivery @ self._low)
        fill, price = MeritOrder(segments.weighted(delivery)).clear(above_mw)
        return np.minimum(segments.outputs(fill / delivery[segments.unit]), self._high), price
