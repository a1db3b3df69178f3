"""A large dense QP, by guessing what binds and correcting every wrong guess at once.

DAQP changes one constraint at a time and uses no BLAS, which is slow where hundreds bind.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.types import Floats
from kronflow.solvers.engines.active_set import Minimum

_WORTH_IT_FROM = 100


def block_pivots(
    hessian: Floats,
    gradient: Floats,
    rows: Floats,
    low: Floats,
    high: Floats,
    *,
    likely: Floats | None = None,
    tolerance: float = 1e-10,
    most_pivots: int = 40,
) -> Minimum | None:
    """As `minimise`, where the first row is an equality and the others have only upper limits.

    None for a small problem, or if the guesses do not settle.
    """
    if (size := len(gradient)) < _WORTH_IT_FROM:
        return None
    from scipy.linalg import cho_factor, cho_solve  # Small fleets start without it.

    low, high, room = low[:size], high[:size], high[size:]
    if likely is None:  # The bounds that x = 0 is at, and is pushed against.
        pushed = np.where(gradient < 0, high < tolerance, low > -tolerance)
        likely = np.append(-gradient * pushed, np.zeros(len(rows)))
    side, active = np.sign(likely[:size]), np.append(True, likely[size + 1 :] > 0)
    for _ in range(most_pivots):
        free, held = np.flatnonzero(side == 0), rows[active]
        if len(free) < len(held):
            return None
        x, prices = np.where(side > 0, high, low) * (side != 0), np.zeros(len(rows))
        try:
            # It is symmetric, and LAPACK takes the transpose without a copy.
            block = hessian.take(free, axis=0).take(free, axis=1).T
            root = cho_factor(block, lower=True, overwrite_a=True, check_finite=False)
            pulls = np.column_stack([hessian @ x + gradient, held.T])[free]
            moves = cho_solve(root, pulls, check_finite=False)
            x[free] = -moves[:, 0]
            prices[active] = np.linalg.solve(held[:, free] @ moves[:, 1:], held @ x - room[active])
        except np.linalg.LinAlgError:
            return None
        x[free] -= moves[:, 1:] @ prices[active]
        bound_prices = -(hessian @ x + gradient + prices[active] @ held) * (side != 0)
        beyond = 1.0 * (x > high + tolerance) - (x < low - tolerance)
        new_side = np.where(side * bound_prices > 0, side, beyond)
        new_active = np.append(True, np.where(active, prices > 0, rows @ x > room + tolerance)[1:])
        if (new_side == side).all() and (new_active == active).all():
            return Minimum(x, bound_prices, prices, solved=True, infeasible=False)
        side, active = new_side, new_active
    return None
