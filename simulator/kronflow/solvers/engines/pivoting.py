"""A large dense QP with bounds and one balance, by changing many bounds at a time.

An active-set library changes one at a time, which is slow where hundreds of units reach a limit.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.types import Floats

_WORTH_IT_FROM, _MOST_PIVOTS, _TOLERANCE = 100, 40, 1e-10


def block_pivots(
    hessian: Floats, gradient: Floats, row: Floats, low: Floats, high: Floats
) -> tuple[Floats, float] | None:
    """The x of least x'Hx/2 + g'x within its bounds with `row @ x = 0`, and that row's price.

    None for a small problem, or if the guesses at what binds do not settle.
    """
    if len(gradient) < _WORTH_IT_FROM:
        return None
    from scipy.linalg import LinAlgError, cho_factor, cho_solve  # Small fleets start without it.

    side = ((high < _TOLERANCE) & (gradient < 0)) * 1 - ((low > -_TOLERANCE) & (gradient > 0))
    for _ in range(_MOST_PIVOTS):
        free, x = np.flatnonzero(side == 0), np.select([side < 0, side > 0], [low, high])
        if not row[free].any():
            return None
        try:
            factors = cho_factor(hessian[np.ix_(free, free)], overwrite_a=True, check_finite=False)
        except LinAlgError:
            return None
        pushes = np.column_stack([gradient + hessian @ x, row])[free]
        fall, per_price = cho_solve(factors, pushes, check_finite=False).T
        price = float((row @ x - row[free] @ fall) / (row[free] @ per_price))
        x[free] = -fall - price * per_price
        held = side * (side * (gradient + hessian @ x + price * row) <= 0)
        guess = np.where(side == 0, (x > high + _TOLERANCE) * 1 - (x < low - _TOLERANCE), held)
        if (guess == side).all():
            return x, price
        side = guess
    return None
