"""The interior point's loops over variables and inequalities, compiled."""

from __future__ import annotations

from kronflow.model.types import Floats, Ints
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
def follow(
    room_change: Floats,
    price_change: Floats,
    room: Floats,
    price: Floats,
    error: Floats,
    weights: Floats,
    give: Floats,
) -> tuple[float, float]:
    """Turn rises and pulls into changes of rooms and prices, in place.

    Returns the largest shares of a room and of a price that the changes use up.
    """
    for k in range(len(room)):
        price_change[k] += weights[k] * room_change[k]
        room_change[k] = give[k] * price_change[k] - error[k] - room_change[k]
    room_used = price_used = 1e-300
    for k in range(len(room)):
        if -room_change[k] > room_used * room[k]:
            room_used = -room_change[k] / room[k]
        if -price_change[k] > price_used * price[k]:
            price_used = -price_change[k] / price[k]
    return room_used, price_used
