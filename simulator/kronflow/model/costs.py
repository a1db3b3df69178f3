"""Cost curves of a whole fleet, as arrays with one entry per unit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from kronflow.model.types import Bools, Floats, Ints

_Item = TypeVar("_Item")
_ARRAYS = ("c0", "c1", "c2", "c3", "valve_e", "valve_f", "valve_origin_mw")


@dataclass(frozen=True)
class Piecewise:
    """A piecewise linear cost through two or more points, continued straight past its ends."""

    p_mw: tuple[float, ...]
    cost: tuple[float, ...]

    def __post_init__(self) -> None:
        """If only the rounding of its points makes the curve non-convex, take its convex hull."""
        if len(self.p_mw) < 3 or not (np.diff(self.p_mw) > 0).all() or self.is_convex:
            return
        p_mw, cost = lower_hull(self.p_mw, self.cost)
        bulge = np.max(self.cost - np.interp(self.p_mw, p_mw, cost))
        rounding = _last_digit(self.cost) + np.abs(self.slopes).max() * _last_digit(self.p_mw)
        span = np.ptp(self.cost)
        if bulge <= np.clip(rounding, 1e-6 * span, 1e-4 * span):
            object.__setattr__(self, "p_mw", p_mw)
            object.__setattr__(self, "cost", cost)

    @property
    def slopes(self) -> Floats:
        return np.diff(self.cost) / np.diff(self.p_mw)

    @property
    def is_convex(self) -> bool:
        return all(b >= a - 1e-9 * max(abs(a), 1.0) for a, b in pairwise(self.slopes))

    def segment(self, p_mw: Floats | float) -> Ints:
        """The segment that holds each output; a breakpoint belongs to the one on its right."""
        return np.asarray(np.searchsorted(self.p_mw[1:-1], p_mw, side="right"))

    def value(self, p_mw: Floats | float) -> Floats:
        k = self.segment(p_mw)
        return np.asarray(np.take(self.cost, k) + self.slopes[k] * (p_mw - np.take(self.p_mw, k)))


def lower_hull(xs: Iterable[float], ys: Iterable[float]) -> tuple[tuple[float, ...], ...]:
    """The x and the y of the points on the lower convex hull. `xs` must rise."""
    kept: list[tuple[float, float]] = []
    for x, y in zip(xs, ys, strict=True):
        while len(kept) > 1:
            (x0, y0), (x1, y1) = kept[-2:]
            if (y1 - y0) * (x - x1) < (y - y1) * (x1 - x0):
                break
            kept.pop()
        kept.append((x, y))
    return tuple(zip(*kept, strict=True))


def _last_digit(numbers: tuple[float, ...]) -> float:
    """The place of the last decimal that was printed. Whole numbers are taken as exact."""
    for decimals in range(10):
        if np.allclose(numbers, np.round(numbers, decimals), rtol=1e-14, atol=0):
            return 10.0**-decimals if decimals else 0.0
    return 0.0


@dataclass(frozen=True, eq=False)
class Costs:
    """Cost per hour: c0 + c1 P + c2 P^2 + c3 P^3 + |e sin(f (origin - P))| + a piecewise part.

    The methods take outputs of shape (..., units) and return the same shape.
    """

    c0: Floats
    c1: Floats
    c2: Floats
    c3: Floats
    valve_e: Floats
    valve_f: Floats
    valve_origin_mw: Floats
    """The unit's own minimum output. It stays put when ramps or zones narrow the range."""
    piecewise: Mapping[int, Piecewise] = field(default_factory=dict)
    """By the unit's position in the fleet."""

    @property
    def has_valve(self) -> Bools:
        return np.asarray((self.valve_e != 0) & (self.valve_f != 0))

    def value(self, p_mw: Floats) -> Floats:
        cost = self.c0 + p_mw * (self.c1 + p_mw * (self.c2 + p_mw * self.c3))
        if self.valve_e.any():
            cost += np.abs(self.valve_e * np.sin(self._valve_angle(p_mw)))
        for unit, curve in self.piecewise.items():
            cost[..., unit] += curve.value(p_mw[..., unit])
        return cost

    def slope(self, p_mw: Floats) -> Floats:
        """Incremental cost. At a kink it is the cost of the next MW."""
        slope = self.c1 + p_mw * (2 * self.c2 + 3 * p_mw * self.c3)
        if self.valve_e.any():
            angle = self._valve_angle(p_mw)
            side = np.where(np.sin(angle + 1e-9) < 0, -1.0, 1.0)
            slope += side * np.abs(self.valve_e * self.valve_f) * np.cos(angle)
        for unit, curve in self.piecewise.items():
            slope[..., unit] += curve.slopes[curve.segment(p_mw[..., unit])]
        return slope

    def curvature(self, p_mw: Floats) -> Floats:
        """Second derivative, away from kinks."""
        curvature = 2 * self.c2 + 6 * p_mw * self.c3
        if self.valve_e.any():
            curvature -= self.valve_f**2 * np.abs(self.valve_e * np.sin(self._valve_angle(p_mw)))
        return curvature

    def take(self, units: Ints) -> Costs:
        arrays = {name: getattr(self, name)[units] for name in _ARRAYS}
        return Costs(**arrays, piecewise=take_by_position(self.piecewise, units))

    def plus_on_positive_output(self, per_mwh: Floats, can_be_negative: Bools) -> Costs:
        """These costs plus `per_mwh max(P, 0)`, which has a breakpoint at 0 MW."""
        curves = dict(self.piecewise)
        for unit in np.flatnonzero((per_mwh != 0) & can_be_negative).tolist():
            curve = curves.get(unit, Piecewise((0.0, 1.0), (0.0, 0.0)))
            inner = sorted({0.0, *curve.p_mw[1:-1]})
            p_mw = np.array([inner[0] - 1, *inner, inner[-1] + 1])
            cost = curve.value(p_mw) + per_mwh[unit] * np.maximum(p_mw, 0)
            curves[unit] = Piecewise(tuple(p_mw.tolist()), tuple(cost.tolist()))
        return replace(self, c1=self.c1 + per_mwh * ~can_be_negative, piecewise=curves)

    def without_valves(self) -> Costs:
        return replace(self, valve_e=np.zeros_like(self.valve_e))

    def _valve_angle(self, p_mw: Floats) -> Floats:
        return np.abs(self.valve_f) * (p_mw - self.valve_origin_mw)


def take_by_position(items: Mapping[int, _Item], units: Ints) -> dict[int, _Item]:
    """Renumber a sparse per-unit mapping for a selection of the units."""
    if not items:
        return {}
    return {new: items[old] for new, old in enumerate(units.tolist()) if old in items}
