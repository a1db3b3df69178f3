"""The interior point's loops over variables and inequalities, compiled.

G is the Jacobian of the inequalities: first the limits, then the bounds. `newton_system.py` defines
the other symbols.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.types import Bools, Floats, Ints
from kronflow.solvers.engines.blocks import kernel


@kernel
def accumulate(total: Floats, to: Ints, weights: Floats, values: Floats, source: Ints) -> None:
    """total += M values, for the sparse M that has `weights` at (`to`, `source`)."""
    for k in range(len(to)):
        total[to[k]] += weights[k] * values[source[k]]


@kernel
def add_gradients(
    total: Floats, amounts: Floats, ends: Ints, gradients: Floats, bounded: Ints, sign: Floats
) -> None:
    """total += G' amounts."""
    limits = len(gradients)
    for k in range(limits):
        near, far, amount = 4 * ends[k, 0], 4 * ends[k, 1], amounts[k]
        total[near] += amount * gradients[k, 0]
        total[near + 1] += amount * gradients[k, 1]
        total[far] += amount * gradients[k, 2]
        total[far + 1] += amount * gradients[k, 3]
    for k in range(len(bounded)):
        total[bounded[k]] += sign[k] * amounts[limits + k]


@kernel
def along_gradients(
    constraint_change: Floats,
    step: Floats,
    ends: Ints,
    gradients: Floats,
    bounded: Ints,
    sign: Floats,
) -> None:
    """constraint_change = G step."""
    limits = len(gradients)
    for k in range(limits):
        near, far = 4 * ends[k, 0], 4 * ends[k, 1]
        constraint_change[k] = (gradients[k, 0] * step[near] + gradients[k, 1] * step[near + 1]) + (
            gradients[k, 2] * step[far] + gradients[k, 3] * step[far + 1]
        )
    for k in range(len(bounded)):
        constraint_change[limits + k] = sign[k] * step[bounded[k]]


@kernel
def condense_limits(
    values: Floats, weights: Floats, ends: Ints, gradients: Floats, coupling: Ints
) -> None:
    """Add w g g' of each limit, whose gradient is g, to the blocks of its edge."""
    for k in range(len(gradients)):
        near, far, edge = ends[k, 0], ends[k, 1], coupling[k]
        g = (gradients[k, 0], gradients[k, 1], gradients[k, 2], gradients[k, 3])
        weight = weights[k]
        for i in range(2):
            for j in range(2):
                values[near, i, j] += weight * (g[i] * g[j])
                values[far, i, j] += weight * (g[2 + i] * g[2 + j])
                values[edge, i, j] += weight * (g[i] * g[2 + j])


@kernel
def limit_regularisation(
    regularisation: Floats, gradients: Floats, least: float, per_square: float
) -> None:
    """The dual regularisation of each limit, which grows with its squared gradient."""
    for k in range(len(gradients)):
        square = gradients[k, 0] ** 2 + gradients[k, 1] ** 2 + gradients[k, 3] ** 2
        regularisation[k] = least + per_square * square


@kernel
def multiplier_shifts(
    shifts: Floats,
    target: Floats,
    slack: Floats,
    multiplier: Floats,
    error: Floats,
    inverse_slack: Floats,
) -> None:
    """u: the change of each multiplier that would reach its target of s z if dx were zero."""
    for k in range(len(shifts)):
        shifts[k] = (target[k] + multiplier[k] * (error[k] - slack[k])) * inverse_slack[k]


@kernel
def recentre(targets: Floats, slack: Floats, multiplier: Floats, low: float, high: float) -> None:
    """Gondzio's correction: shift each target by what brings s z between `low` and `high`."""
    for k in range(len(targets)):
        gap = slack[k] * multiplier[k]
        targets[k] += max(min(max(gap, low), high) - gap, -high)


@kernel
def recover_step(
    slack: Floats, multiplier: Floats, error: Floats, weights: Floats, regularisation: Floats
) -> None:
    """In place: turn G dx in `slack` into ds, and u in `multiplier` into dz."""
    for k in range(len(slack)):
        multiplier[k] += weights[k] * slack[k]
        slack[k] = regularisation[k] * multiplier[k] - error[k] - slack[k]


@kernel
def max_step(values: Floats, changes: Floats) -> float:
    """The ratio test: the step length at which the first of these positive values is zero."""
    used = 1e-300
    for k in range(len(values)):
        if -changes[k] > used * values[k]:
            used = -changes[k] / values[k]
    return 1 / used


@kernel
def barrier_weights(
    weights: Floats,
    inverse_slack: Floats,
    slack: Floats,
    multiplier: Floats,
    regularisation: Floats,
) -> None:
    """w = z / (s + regularisation z), and one over that denominator."""
    for k in range(len(weights)):
        inverse_slack[k] = 1 / (slack[k] + regularisation[k] * multiplier[k])
        weights[k] = multiplier[k] * inverse_slack[k]


@kernel
def gap_after(
    second_order: Floats,
    slack: Floats,
    multiplier: Floats,
    slack_change: Floats,
    multiplier_change: Floats,
    primal: float,
    dual: float,
) -> float:
    """The duality gap after a step of these lengths. Also fills `second_order` with ds dz."""
    gap = 0.0
    for k in range(len(slack)):
        ds, dz = primal * slack_change[k], dual * multiplier_change[k]
        second_order[k] = ds * dz
        gap += (slack[k] + ds) * (multiplier[k] + dz)
    return gap


@kernel
def move(unknowns: Floats, step: Floats, is_multiplier: Bools, primal: float, dual: float) -> None:
    """Take a step: of length `dual` in the multipliers, and `primal` in the other unknowns."""
    for k in range(len(unknowns)):
        unknowns[k] += (dual if is_multiplier[k] else primal) * step[k]


@kernel
def largest(values: Floats, scales: Floats) -> float:
    """The infinity norm of the scaled values. It is infinite if one of them is NaN."""
    found = 0.0
    for k in range(len(scales)):
        size = abs(values[k] * scales[k])
        if not size <= found:
            found = size if size > found else np.inf
    return found


@kernel
def curves(found: Floats, shapes: Floats, unknowns: Floats, which: Ints) -> None:
    """The value, slope and curvature of c1 x + c2 x^2 + c3 x^3 + exp e^(rate x), row by row."""
    for k in range(len(which)):
        x, c1, c2, c3 = unknowns[which[k]], shapes[0, k], shapes[1, k], shapes[2, k]
        rate = shapes[4, k]
        term = shapes[3, k] * np.exp(min(rate * x, 200.0)) if shapes[3, k] else 0.0
        found[0, k] = x * (c1 + x * (c2 + c3 * x)) + term
        found[1, k] = c1 + x * (2 * c2 + 3 * c3 * x) + rate * term
        found[2, k] = max(2 * c2 + 6 * c3 * x + rate * rate * term, 0.0)
