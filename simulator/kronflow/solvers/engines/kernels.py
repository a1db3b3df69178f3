"""The interior point's loops over variables and inequalities, compiled."""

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
    """total += G' amounts, where G has the gradients of the limits and then of the bounds."""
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
    rise: Floats, step: Floats, ends: Ints, gradients: Floats, bounded: Ints, sign: Floats
) -> None:
    """rise = G step."""
    limits = len(gradients)
    for k in range(limits):
        near, far = 4 * ends[k, 0], 4 * ends[k, 1]
        rise[k] = (gradients[k, 0] * step[near] + gradients[k, 1] * step[near + 1]) + (
            gradients[k, 2] * step[far] + gradients[k, 3] * step[far + 1]
        )
    for k in range(len(bounded)):
        rise[limits + k] = sign[k] * step[bounded[k]]


@kernel
def condense_limits(
    values: Floats, weights: Floats, ends: Ints, gradients: Floats, coupling: Ints
) -> None:
    """Add weight g g' of each limit to the blocks of its edge."""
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
def gives(give: Floats, gradients: Floats, least: float, per_square: float) -> None:
    for k in range(len(gradients)):
        square = gradients[k, 0] ** 2 + gradients[k, 1] ** 2 + gradients[k, 3] ** 2
        give[k] = least + per_square * square


@kernel
def pull(
    pulls: Floats, target: Floats, room: Floats, price: Floats, error: Floats, per_room: Floats
) -> None:
    """The change of each inequality's price that would meet its target if nothing else moved."""
    for k in range(len(pulls)):
        pulls[k] = (target[k] + price[k] * (error[k] - room[k])) * per_room[k]


@kernel
def recentre(aim: Floats, room: Floats, price: Floats, low: float, high: float) -> None:
    """Shift each aim by what would bring its room times its price between `low` and `high`."""
    for k in range(len(aim)):
        gap = room[k] * price[k]
        aim[k] += max(min(max(gap, low), high) - gap, -high)


@kernel
def follow(room: Floats, price: Floats, error: Floats, weights: Floats, give: Floats) -> None:
    """Turn rises and pulls into the changes of rooms and of prices, in place."""
    for k in range(len(room)):
        price[k] += weights[k] * room[k]
        room[k] = give[k] * price[k] - error[k] - room[k]


@kernel
def reach(values: Floats, changes: Floats) -> float:
    """The multiple of the changes at which the first of these positive values is zero."""
    used = 1e-300
    for k in range(len(values)):
        if -changes[k] > used * values[k]:
            used = -changes[k] / values[k]
    return 1 / used


@kernel
def weigh(weights: Floats, per_room: Floats, room: Floats, price: Floats, give: Floats) -> None:
    for k in range(len(weights)):
        per_room[k] = 1 / (room[k] + give[k] * price[k])
        weights[k] = price[k] * per_room[k]


@kernel
def gap_after(
    second_order: Floats,
    room: Floats,
    price: Floats,
    room_change: Floats,
    price_change: Floats,
    primal: float,
    dual: float,
) -> float:
    """The gap after a step of these lengths. Also finds the product of each pair of changes."""
    gap = 0.0
    for k in range(len(room)):
        wider, dearer = primal * room_change[k], dual * price_change[k]
        second_order[k] = wider * dearer
        gap += (room[k] + wider) * (price[k] + dearer)
    return gap


@kernel
def move(unknowns: Floats, step: Floats, is_price: Bools, primal: float, dual: float) -> None:
    for k in range(len(unknowns)):
        unknowns[k] += (dual if is_price[k] else primal) * step[k]


@kernel
def largest(values: Floats, scales: Floats) -> float:
    """Of the scaled values' sizes; infinite if one is not a number."""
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
