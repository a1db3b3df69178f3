"""Solution polishing: from the interior point's last iterate to the exact optimum.

The active inequalities become equalities, and the multipliers of the others become zero. Newton's
method then solves the remaining KKT conditions. Inactive inequalities keep their barrier weights as
damping, so where the optimum is not unique it stays close to the interior point's iterate.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.types import Bools
from kronflow.solvers.engines.newton_system import NewtonSystem, Point

_TOLERANCES, _ACCEPTABLE = (1e-10, 1e-9, 1e-7), (1e-9, 1e-6, 1e-6)
"""For the equalities, the inequalities and the dual residual. The looser set is for nearly
redundant limits, such as both ends of a very short line, on which Newton's method is slow."""
_DAMPING = 1e-4


def polish(system: NewtonSystem, near: Point, most_steps: int = 10) -> Point | None:
    """The polished point, or None if the active set is not yet clear."""
    form, limits, count = system.form, system.limits, system.count
    point = Point(near.unknowns.copy(), near.slack[:count], near.multiplier[:count].copy())
    dual_scale = system.errors(point.unknowns)[2]
    exceeded = np.flatnonzero(near.slack[count:] > near.multiplier[count:] / (10 * dual_scale))
    weights = point.multiplier / point.slack
    weights[exceeded] = 0.0
    active = weights > 10 * dual_scale
    inactive_weights = np.minimum(weights, dual_scale)
    active_weights = np.maximum(weights, 10 * dual_scale)
    damping = _DAMPING
    for steps in range(most_steps + 1):
        point.multiplier[~active] = 0.0
        point.multiplier[exceeded] = form.excess_price
        active_bounds = active[limits:].nonzero()[0]
        bounded, bound = form.bounded.take(active_bounds), form.bound[active_bounds]
        on_bound = np.abs(point.unknowns.take(bounded) - bound) < 1e-10
        point.unknowns[bounded[on_bound]] = bound[on_bound]
        system.evaluate(point.unknowns)
        system.linearise(point)
        system.values[exceeded] = -system.values[exceeded]  # They must stay beyond their limits.
        mismatch = system.excess_mismatch()
        dual_error = system.errors(point.unknowns)[1] / dual_scale
        wanted = _TOLERANCES if steps < 3 else _ACCEPTABLE
        if (
            steps
            and mismatch < wanted[0]
            and dual_error < wanted[2]
            and on_bound.all()
            and _meets_inequalities(system, active, wanted[1])
        ):
            system.values[exceeded] = -system.values[exceeded]
            return point
        # Tighten gradually, so that a wrongly active inequality gets a small negative multiplier.
        active_weights = np.minimum(1e3 * active_weights, 1 / system.regularisation())
        weights = np.where(active, active_weights, inactive_weights)
        if steps:  # Damp less while the dual residual is large, and otherwise much more.
            damping = damping / 3 if dual_error > _ACCEPTABLE[2] else min(30 * damping, 1.0)
        ended = steps == most_steps or not mismatch < 1e-2
        if ended or not system.factorise(weights, damping * dual_scale):
            break
        shifts = np.where(active, weights * system.values, 0.0)
        step, constraint_change = system.step(shifts, accuracy=1e-13)
        point.unknowns += step
        point.multiplier += shifts + weights * constraint_change
        crossed = system.values + constraint_change > -1e-13
        crossed[exceeded] = False
        active = np.where(active, point.multiplier > -1e-7 * dual_scale, crossed)
        np.maximum(point.multiplier, 0.0, out=point.multiplier)
    return None


def _meets_inequalities(system: NewtonSystem, active: Bools, tolerance: float) -> bool:
    """Whether all are within the tolerance, and the inactive bounds are satisfied exactly."""
    values, limits = system.values, system.limits
    violations = np.where(active, np.abs(values), values) * system.error_scale
    inside = (values[limits:][~active[limits:]] <= 0).all()
    return bool(inside and violations.max(initial=0.0) < tolerance)
