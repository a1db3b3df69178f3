"""Outputs with convex costs of every kind, as blocks of a programme."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from kronflow.model.costs import Costs
from kronflow.model.types import Floats, Ints
from kronflow.solvers.engines.programme import Programme, Term


def add_outputs(
    programme: Programme,
    name: str,
    low: Floats,
    high: Floats,
    costs: Costs,
    *,
    hours: ArrayLike = 1.0,
    exp: ArrayLike = 0.0,
    rate: ArrayLike = 0.0,
    start: ArrayLike = np.nan,
) -> Ints:
    """One variable for each of (periods, units). Valve points and constants are left out.

    The coefficients may be by unit or by period and unit, and `hours` is by period.
    """
    weight = np.reshape(np.asarray(hours, dtype=float), (-1, 1))
    low, high, c1 = (np.array(part) for part in np.broadcast_arrays(low, high, weight * costs.c1))
    pieces = []
    for unit, curve in costs.piecewise.items():
        kinks, slopes = np.array(curve.p_mw[1:-1]), curve.slopes
        if len(kinks):
            pieces.append(_segments(unit, kinks, slopes, low[:, unit].min(), high[:, unit].max()))
        else:
            c1[:, unit] += weight[:, 0] * slopes[0]
    c2, c3, exp = weight * costs.c2, weight * costs.c3, weight * np.asarray(exp)
    outputs = programme.add_variables(
        name, low, high, c1=c1, c2=c2, c3=c3, exp=exp, rate=rate, start=start
    )
    if pieces:
        _add_segments(programme, name, outputs, weight, np.hstack(pieces))
    return outputs


def _segments(unit: int, kinks: Floats, slopes: Floats, low: float, high: float) -> Floats:
    """By segment: its unit, its bounds, its slope, and the output that it counts from.

    The outer two reach past the unit's range, so that the price of a limit is the output's alone.
    """
    overhang = 0.1 * max(high - low, kinks[-1] - kinks[0], np.abs(kinks).max()) or 1.0
    table = np.zeros((5, len(slopes)))
    table[0], table[3], table[4, 0] = unit, slopes, kinks[0]
    table[1, 0] = min(low - kinks[0], 0) - overhang
    table[2, 1:] = np.diff(kinks, append=max(high, kinks[-1]) + overhang)
    return table


def _add_segments(
    programme: Programme, name: str, outputs: Ints, hours: Floats, table: Floats
) -> None:
    """output = its first breakpoint + the sum of its segments, which convex costs fill in order."""
    unit, low, high, slope, origin = table
    units, owner = np.unique(unit.astype(np.intp), return_inverse=True)
    periods = np.arange(len(outputs))[:, None]
    cost = np.broadcast_to(hours * slope, (len(outputs), len(slope)))
    fills = programme.add_variables(f"{name} segments", low, high, c1=cost)
    terms = [Term(outputs[:, units]), Term(fills, -1.0, row=periods * len(units) + owner)]
    kink = np.bincount(owner, origin)
    programme.add_rows(f"{name} in segments", (len(outputs), len(units)), terms, kink, kink)
