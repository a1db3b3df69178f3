"""Block principal pivoting, a primal-dual active-set method for large dense QPs.

It guesses the active set, and corrects every wrong guess at once. DAQP changes one constraint at a
time and uses no BLAS, which is slow where hundreds are active.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.types import Floats
from kronflow.solvers.engines.active_set import Minimum

_MIN_VARIABLES = 100


def block_pivots(
    hessian: Floats,
    gradient: Floats,
    rows: Floats,
    low: Floats,
    high: Floats,
    *,
    warm_start: Floats | None = None,
    tolerance: float = 1e-10,
    most_pivots: int = 40,
) -> Minimum | None:
    """As `minimise`, where the first row is an equality and the others have only upper bounds.

    None for a small problem, or if the active set does not converge.
    """
    if (size := len(gradient)) < _MIN_VARIABLES:
        return None
    from scipy.linalg import cho_factor, cho_solve  # Small fleets start without it.

    low, high, margin = low[:size], high[:size], high[size:]
    if warm_start is None:  # Start with the bounds at x = 0 that the gradient points beyond.
        pushed = np.where(gradient < 0, high < tolerance, low > -tolerance)
        warm_start = np.append(-gradient * pushed, np.zeros(len(rows)))
    side, active = np.sign(warm_start[:size]), np.append(True, warm_start[size + 1 :] > 0)
    for _ in range(most_pivots):
        free, active_rows = np.flatnonzero(side == 0), rows[active]
        if len(free) < len(active_rows):
            return None
        x, prices = np.where(side > 0, high, low) * (side != 0), np.zeros(len(rows))
        try:
            # It is symmetric, and LAPACK takes the transpose without a copy.
            block = hessian.take(free, axis=0).take(free, axis=1).T
            root = cho_factor(block, lower=True, overwrite_a=True, check_finite=False)
            right_sides = np.column_stack([hessian @ x + gradient, active_rows.T])[free]
            moves = cho_solve(root, right_sides, check_finite=False)
            x[free] = -moves[:, 0]
            prices[active] = np.linalg.solve(
                active_rows[:, free] @ moves[:, 1:], active_rows @ x - margin[active]
            )
        except np.linalg.LinAlgError:
            return None
        x[free] -= moves[:, 1:] @ prices[active]
        bound_prices = -(hessian @ x + gradient + prices[active] @ active_rows) * (side != 0)
        beyond = 1.0 * (x > high + tolerance) - (x < low - tolerance)
        new_side = np.where(side * bound_prices > 0, side, beyond)
        new_active = np.append(
            True, np.where(active, prices > 0, rows @ x > margin + tolerance)[1:]
        )
        if (new_side == side).all() and (new_active == active).all():
            return Minimum(x, bound_prices, prices, solved=True, infeasible=False)
        side, active = new_side, new_active
    return None
