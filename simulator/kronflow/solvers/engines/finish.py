"""From the interior point's last iterate to the solution itself.

The inequalities that bind become equalities, and the others lose their prices. Newton's method
then closes the balances. It moves little, since each free inequality keeps its weight, which
holds ties where the interior point left them.
"""

from __future__ import annotations

import numpy as np

from kronflow.solvers.engines.newton_system import NewtonSystem, Point

_TOLERANCE = 1e-10
_DUAL_TOLERANCE = 1e-6
_HELD_BOUND, _HELD_LIMIT = 1e18, 1e9
"""The weights of what binds. A limit's is no larger, since it is cancelled in the factorisation."""


def finish(system: NewtonSystem, near: Point, most_steps: int = 8) -> Point | None:
    """None if it is not yet clear which inequalities bind."""
    form, limits, point = system.form, system.limits, near.copy()
    level = max(float(np.abs(point.unknowns[form.is_price]).mean()), 1.0)
    weights = point.price / point.room
    binds = weights > 10 * level
    free_weights = np.minimum(weights, level) / 10
    held_weights = np.where(np.arange(len(binds)) < limits, _HELD_LIMIT, _HELD_BOUND)
    for steps in range(most_steps + 1):
        point.price[~binds] = 0.0
        held = binds[limits:]
        point.unknowns[form.bounded[held]] = form.bound[held]
        system.evaluate(point.unknowns)
        system.linearise(point)
        mismatch = (np.abs(system.mismatch) - system.rounding()).max()
        broken = np.where(binds, np.abs(system.values), system.values).max(initial=0.0)
        error, dual_error = max(mismatch, broken / 10), system.dual_error() / level
        if steps and error < _TOLERANCE and dual_error < _DUAL_TOLERANCE:
            return point
        weights = np.where(binds, held_weights, free_weights)
        if steps == most_steps or not error < 1e-2 or not system.factorise(weights):
            break
        pulls = np.where(binds, weights * system.values, 0.0)
        step, rise = system.step(pulls, accuracy=1e-13)
        point.unknowns += step
        point.price += pulls + weights * rise
        crossed = system.values + rise > -1e-13
        binds = np.where(binds, point.price > -0.1 * _DUAL_TOLERANCE * level, crossed)
        np.maximum(point.price, 0.0, out=point.price)
    return None
