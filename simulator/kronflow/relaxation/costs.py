"""Convex costs for the relaxation: a quadratic as it is, and any other curve by its convex hull.

The hull is taken through sample points, so it is only approximate. That is harmless: the relaxation
merely proposes multipliers, and the bound is then computed from the true costs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.checks.bound.curves import CostCurves
from kronflow.model.costs import lower_hull
from kronflow.model.types import Floats, Ints

_SAMPLES = 100
"""Of a curved cost, over its whole range."""


@dataclass(frozen=True, eq=False)
class ConvexCosts:
    """By variable: its range, and the cost  c1 x + c2 x^2 + the highest of its lines, if any."""

    low: Floats
    high: Floats
    c1: Floats
    c2: Floats
    line_owner: Ints
    line_slope: Floats
    line_offset: Floats


def convex_costs(curves: CostCurves, far: float) -> ConvexCosts:
    """A curve with an open end is sampled out to `far`."""
    low, high = np.full(curves.count, np.inf), np.full(curves.count, -np.inf)
    np.minimum.at(low, curves.owner, curves.low)
    np.maximum.at(high, curves.owner, curves.high)
    segments, (c1, c2) = np.bincount(curves.owner, minlength=curves.count), np.zeros((2, len(low)))
    plain = (segments[curves.owner] == 1) & (curves.coefficients[3] == 0)
    plain &= curves.coefficients[2] >= 0
    c1[curves.owner[plain]], c2[curves.owner[plain]] = curves.coefficients[1:3, plain]
    lines = [np.zeros((3, 0))]
    for variable in np.unique(curves.owner[~plain]).tolist():
        own = np.flatnonzero(curves.owner == variable)
        ends, coefficients = (
            np.array([curves.low[own], curves.high[own]]),
            curves.coefficients[:, own],
        )
        reach = far + np.abs(ends[np.isfinite(ends)]).max(initial=0)
        ends = np.clip(ends, -reach, reach)
        # A square term that every segment has can stay exact.
        if (coefficients[2] == coefficients[2, 0]).all() and _is_convex(ends, coefficients):
            c2[variable], coefficients[2] = coefficients[2, 0], 0
        x, y = _lower_hull(*_samples(ends, coefficients))
        slopes = np.diff(y) / np.diff(x)
        lines.append(np.array([0 * slopes + variable, slopes, y[:-1] - y[0] - slopes * x[:-1]]))
    owner, slope, offset = np.hstack(lines)
    return ConvexCosts(low, high, c1, c2, owner.astype(np.intp), slope, offset)


def _is_convex(ends: Floats, coefficients: Floats) -> bool:
    """For segments with a common square term: whether they join up, with slopes that rise."""
    order = np.lexsort(ends[::-1])
    (low, high), (_, c1, c2, c3) = ends[:, order], coefficients[:, order]
    joined = (low[1:] == high[:-1]).all() and (np.diff(c1) >= 0).all()
    return bool(joined and c2[0] >= 0 and not c3.any())


def _samples(ends: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
    xs, ys, span = [], [], float(np.ptp(ends)) or 1.0
    for (low, high), polynomial in zip(ends.T, coefficients.T, strict=True):
        inner = int(_SAMPLES * (high - low) / span) if polynomial[2:].any() else 0
        xs.append(np.linspace(low, high, inner + 2))
        ys.append(np.polyval(polynomial[::-1], xs[-1]))
    return np.concatenate(xs), np.concatenate(ys)


def _lower_hull(xs: Floats, ys: Floats) -> Floats:
    kept: list[tuple[float, float]] = []
    least_step = 1e-9 * float(np.ptp(xs))
    for x, y in sorted(zip(xs.tolist(), ys.tolist(), strict=True)):
        if not kept or x - kept[-1][0] > least_step:
            kept.append((x, y))
    return np.array(lower_hull(*zip(*kept, strict=True)))
