"""From the interior point's last iterate to the solution itself.

The inequalities that bind become equalities, and the others lose their prices. Newton's method
then closes the balances. It moves little, since each free inequality keeps its weight, which
holds ties where the interior point left them.
"""

from __future__ import annotations

import numpy as np

from kronflow.solvers.engines.newton_system import NewtonSystem, Point

_WANTED, _ENOUGH = (1e-10, 1e-9, 1e-7), (1e-9, 1e-6, 1e-6)
"""Errors of the balances, the inequalities and the gradient. The second set is for limits that are
nearly redundant, such as the two ends of a very short line, on which Newton's method is slow."""
_DAMPING = 1e-3


def finish(system: NewtonSystem, near: Point, most_steps: int = 10) -> Point | None:
    """None if it is not yet clear which inequalities bind."""
    form, limits, count = system.form, system.limits, system.count
    point = Point(near.unknowns.copy(), near.room[:count], near.price[:count].copy())
    level = system.errors(point.unknowns)[2]
    exceeded = np.flatnonzero(near.room[count:] > near.price[count:] / (10 * level))
    weights = point.price / point.room
    weights[exceeded] = 0.0
    binds = weights > 10 * level
    free_weights, held_weights = np.minimum(weights, level), np.maximum(weights, 10 * level)
    damping = _DAMPING
    for steps in range(most_steps + 1):
        point.price[~binds] = 0.0
        point.price[exceeded] = form.excess_price
        held = np.flatnonzero(binds[limits:])
        off = np.abs(point.unknowns[form.bounded[held]] - form.bound[held])
        arrived = held[off < 1e-10]
        point.unknowns[form.bounded[arrived]] = form.bound[arrived]
        system.evaluate(point.unknowns)
        system.linearise(point)
        system.values[exceeded] = -system.values[exceeded]  # They must stay beyond their limits.
        mismatch = (np.abs(system.mismatch) - system.rounding()).max()
        broken = np.where(binds, np.abs(system.values), system.values) * system.per_size
        inside = (system.values[limits:][~binds[limits:]] <= 0).all() and len(arrived) == len(held)
        errors = mismatch, broken.max(initial=0.0), system.errors(point.unknowns)[1] / level
        wanted = _WANTED if steps < 3 else _ENOUGH
        if steps and inside and np.less(errors, wanted).all():
            system.values[exceeded] = -system.values[exceeded]
            return point
        # Hold by degrees, so that an inequality held in error shows it by a small negative price.
        held_weights = np.minimum(1e3 * held_weights, 1 / system.give())
        weights = np.where(binds, held_weights, free_weights)
        if steps:  # Move more freely while the prices are off, and otherwise hardly at all.
            damping = damping / 3 if errors[2] > _ENOUGH[2] else min(30 * damping, 1.0)
        ended = steps == most_steps or not mismatch < 1e-2
        if ended or not system.factorise(weights, damping * level):
            break
        pulls = np.where(binds, weights * system.values, 0.0)
        step, rise = system.step(pulls, accuracy=1e-13)
        point.unknowns += step
        point.price += pulls + weights * rise
        crossed = system.values + rise > -1e-13
        crossed[exceeded] = False
        binds = np.where(binds, point.price > -1e-7 * level, crossed)
        np.maximum(point.price, 0.0, out=point.price)
    return None
