"""The wrapper of DAQP, a dual active-set method for small dense quadratic programmes."""

from __future__ import annotations

from typing import NamedTuple

import daqp
import numpy as np

from kronflow.model.types import Floats

_FREE, _INFEASIBLE = 1e30, -1
_ACTIVE, _ACTIVE_AT_LOWER, _EQUALITY = 1, 3, 5


class Minimum(NamedTuple):
    x: Floats
    bound_prices: Floats
    row_prices: Floats
    """The multipliers: positive at an upper bound, and negative at a lower bound."""
    solved: bool
    infeasible: bool


def minimise(
    hessian: Floats,
    gradient: Floats,
    rows: Floats,
    low: Floats,
    high: Floats,
    *,
    scale: float = 1.0,
    tolerance: float = 1e-9,
    equalities: int = 0,
    warm_start: Floats | None = None,
    **settings: float,
) -> Minimum:
    """Minimise x'Hx/2 + g'x, with x and then `rows @ x` between `low` and `high`.

    `scale` is a typical entry of H. The first rows may be `equalities`. `warm_start` holds
    estimates of the multipliers, whose signs give the first active set. Active constraints are met
    exactly.
    """
    size, sense = len(gradient), np.zeros(len(low), dtype=np.intc)
    if warm_start is not None:
        sense += _ACTIVE * (warm_start > 0) + _ACTIVE_AT_LOWER * (warm_start < 0)
    sense[size : size + equalities] = _EQUALITY
    x, _, verdict, info = daqp.solve(
        hessian / scale,
        gradient / scale,
        np.ascontiguousarray(rows),
        np.minimum(high, _FREE),
        np.maximum(low, -_FREE),
        sense,
        primal_tol=tolerance,
        iter_limit=20 * len(low) + 100,
        **settings,
    )
    prices = info["lam"] * scale
    x = np.where(prices[:size] > 0, high[:size], np.where(prices[:size] < 0, low[:size], x))
    solved = verdict > 0 and bool(np.isfinite(x).all())
    return Minimum(x, prices[:size], prices[size:], solved, verdict == _INFEASIBLE)
