"""The interior point's loops over variables and inequalities, compiled.

G is the Jacobian of the inequalities: first the limits, then the bounds. `newton_system.py` defines
the other symbols. A limit's gradient is by the states of its `near` node and then of its `far` one.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.compiling import kernel
from kronflow.model.lanes import (
    add_across,
    add_at_ends,
    add_far,
    add_near,
    at_ends,
    in_each_row,
    lane_sum,
    quad,
    quad_of,
)
from kronflow.model.types import Bools, Floats, Ints


@kernel
def accumulate(total: Floats, to: Ints, weights: Floats, values: Floats, source: Ints) -> None:
    """total += M values, for the sparse M that has `weights` at (`to`, `source`)."""
    for k in range(len(to)):
        total[to[k]] += weights[k] * values[source[k]]


@kernel
def constraint_values(
    mismatch: Floats,
    values: Floats,
    demands: Floats,
    unknowns: Floats,
    bounded: Ints,
    sign: Floats,
    bound: Floats,
) -> None:
    """Enter the nodes' demands in `mismatch`, and the bounds' values in `values`."""
    for node in range(len(demands)):
        mismatch[4 * node + 2], mismatch[4 * node + 3] = demands[node, 0], demands[node, 1]
    for k in range(len(bounded)):
        values[k] = sign[k] * (unknowns[bounded[k]] - bound[k])


@kernel
def add_gradients(
    total: Floats,
    amounts: Floats,
    gradients: Floats,
    near: Ints,
    far: Ints,
    bounded: Ints,
    sign: Floats,
) -> None:
    """total += G' amounts."""
    limits = len(near)
    for k in range(limits):
        add_at_ends(total, near[k], far[k], amounts[k] * quad(gradients, k))
    for k in range(len(bounded)):
        total[bounded[k]] += sign[k] * amounts[limits + k]


@kernel
def reduce_residual(
    right: Floats,
    step: Floats,
    residual: Floats,
    inverse_hessian: Floats,
    elimination: Floats,
    equation: Ints,
    variable: Ints,
) -> None:
    """Eliminate the variables: the reduced system's `right` side, and their `step` were it zero."""
    for k in range(len(residual)):
        if k < len(right):
            right[k] = -residual[k]
        else:
            step[k] = -residual[k] * inverse_hessian[k]
    for k in range(len(equation)):
        right[equation[k]] += elimination[k] * residual[variable[k]]


@kernel
def expand_step(
    constraint_change: Floats,
    step: Floats,
    elimination: Floats,
    equation: Ints,
    variable: Ints,
    gradients: Floats,
    near: Ints,
    far: Ints,
    bounded: Ints,
    sign: Floats,
) -> None:
    """Complete the variables' `step` from the reduced system's, and find G step."""
    for k in range(len(equation)):
        step[variable[k]] -= elimination[k] * step[equation[k]]
    limits = len(near)
    for k in range(limits):
        constraint_change[k] = lane_sum(quad(gradients, k) * at_ends(step, near[k], far[k]))
    for k in range(len(bounded)):
        constraint_change[limits + k] = sign[k] * step[bounded[k]]


@kernel
def condense(
    cells: Floats,
    diagonal: Floats,
    weights: Floats,
    gradients: Floats,
    near: Ints,
    far: Ints,
    coupling: Ints,
    bounded: Ints,
) -> None:
    """Add G' W G: the limits' part to the blocks of their edges, and the bounds' to `diagonal`."""
    limits = len(near)
    for k in range(limits):
        gradient = quad(gradients, k)
        hessian = weights[k] * (gradient * in_each_row(gradient))
        add_near(cells, near[k], hessian)
        add_far(cells, far[k], hessian)
        add_across(cells, coupling[k], hessian)
    for k in range(len(bounded)):
        diagonal[bounded[k]] += weights[limits + k]


@kernel
def complete_diagonal(
    cells: Floats, diagonal: Floats, is_multiplier: Bools, size: int, scale: float, shift: float
) -> None:
    """Add `diagonal` at the states of the first `size` unknowns, and regularise the multipliers."""
    for k in range(size):
        cell = 4 * k + (k & 3)
        entry = cells[cell]
        cells[cell] = entry * scale - shift if is_multiplier[k] else entry + diagonal[k]


@kernel
def add_squared_gradients(total: Floats, gradients: Floats, weight: float) -> None:
    """By limit. The slopes by the two first states are opposite, so only one of them counts."""
    weights = quad_of(weight, weight, 0.0, weight)
    for k in range(len(gradients)):
        gradient = quad(gradients, k)
        total[k] += lane_sum(weights * (gradient * gradient))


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
def recentre(
    targets: Floats,
    slack: Floats,
    multiplier: Floats,
    slack_change: Floats,
    multiplier_change: Floats,
    primal: float,
    dual: float,
    target: float,
) -> None:
    """Gondzio's correction: shift each target by what brings s z near `target` after this step."""
    low, high = target / 10, target * 10
    for k in range(len(targets)):
        gap = (slack[k] + primal * slack_change[k]) * (multiplier[k] + dual * multiplier_change[k])
        shift = low - gap if gap < low else high - gap if gap > high else 0.0
        targets[k] += shift if shift > -high else -high


@kernel
def recover_step(
    slack: Floats, multiplier: Floats, error: Floats, weights: Floats, regularisation: Floats
) -> None:
    """In place: turn G dx in `slack` into ds, and u in `multiplier` into dz."""
    for k in range(len(slack)):
        multiplier[k] += weights[k] * slack[k]
        slack[k] = regularisation[k] * multiplier[k] - error[k] - slack[k]


@kernel
def max_steps(
    slack: Floats, multiplier: Floats, slack_change: Floats, multiplier_change: Floats
) -> tuple[float, float]:
    """The ratio test: the step lengths at which the first slack and multiplier reach zero."""
    primal = dual = -1e-300
    for k in range(len(slack)):
        s, z, ds, dz = slack[k], multiplier[k], slack_change[k], multiplier_change[k]
        if ds < primal * s:
            primal = ds / s
        if dz < dual * z:
            dual = dz / z
    return -1 / primal, -1 / dual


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
    """The duality gap after a step of these lengths. Also fills `second_order` with ds dz.

    That term is scaled down with each length below one half, as a short predictor overstates it.
    """
    gap, weight = 0.0, (2 * primal if primal < 0.5 else 1.0) * (2 * dual if dual < 0.5 else 1.0)
    for k in range(len(slack)):
        ds, dz = slack_change[k], multiplier_change[k]
        second_order[k] = weight * ds * dz
        gap += (slack[k] + primal * ds) * (multiplier[k] + dual * dz)
    return gap


@kernel
def move_unknowns(
    unknowns: Floats, step: Floats, is_multiplier: Bools, primal: float, dual: float
) -> None:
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
        size, rate, term = shapes[3, k], shapes[4, k], 0.0
        if size:
            term = size * np.exp(200.0 if rate * x > 200 else rate * x)
        curvature = 2 * c2 + 6 * c3 * x + rate * rate * term
        found[0, k] = x * (c1 + x * (c2 + c3 * x)) + term
        found[1, k] = c1 + x * (2 * c2 + 3 * c3 * x) + rate * term
        found[2, k] = 0.0 if curvature < 0 else curvature
