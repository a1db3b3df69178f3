"""The AC power flow equations and the branch limits in polar form, with their derivatives.

All is in per unit. A node's states are its voltage angle and magnitude, and its balances are those
of active and reactive power. The power into a branch at end i is

    S = conj(Yff) |Vi|^2 + T,    T = Vi conj(Yft Vj)

where the self admittance Yff is `y_self`, and the mutual one Yft is `y_mutual`. The kernels call
the first term `self_power`, and T `mutual_power`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.model.compiling import kernel
from kronflow.model.lanes import (
    add_across,
    add_far,
    add_near,
    block,
    in_each_row,
    put,
    quad,
    quad_of,
    times,
    transposed,
)
from kronflow.model.types import Bools, Complexes, Floats, Ints

_MAX_ANGLE_STEP_RAD = 0.5


@dataclass(frozen=True, eq=False)
class Ratings:
    """(P^2 + Q^2 - rating^2) / 2 rating <= 0 at branch ends. Near the limit, that is the overload.

    A limit on active power leaves out Q. A limit on current has (rating |V|)^2 in the numerator.
    """

    link: Ints
    end: Ints
    rating: Floats
    counts_mvar: Bools
    is_current: Bools


@dataclass(frozen=True, eq=False)
class AngleLimits:
    """sign (angle at the link's first end - angle at its second) <= most."""

    link: Ints
    sign: Floats
    most: Floats


@dataclass(eq=False)
class AcEquations:
    edges: Ints
    y_self: Complexes
    y_mutual: Complexes
    """These three have shape (2, links)."""
    draw: Complexes
    """Shape (3, nodes): a node's loads and shunts take draw[0] + draw[1] v + draw[2] v^2."""
    ratings: Ratings
    angles: AngleLimits
    low: Floats
    high: Floats
    start: Floats

    def __post_init__(self) -> None:
        ratings, angles = self.ratings, self.angles
        self.limit_edge = np.concatenate([ratings.link, angles.link])
        self.limit_scale = np.concatenate([ratings.rating / 4, np.full(len(angles.link), 0.05)])
        self._ends = np.ascontiguousarray(self.edges, dtype=np.uint32)
        self._rated = (
            ratings.link.astype(np.uint32),
            ratings.end.astype(np.uint32),
            ratings.rating,
            ratings.counts_mvar,
            ratings.is_current,
        )
        self._angle_ends = tuple(self.edges[:, angles.link])
        self._gradients = np.zeros((len(self.limit_edge), 4))
        self._gradients[len(ratings.link) :, ::2] = angles.sign[:, None] * [1, -1]
        self._mutual_power, self.flows, self._flow_multipliers = np.empty(
            (3, *self.edges.shape), dtype=complex
        )
        """`flows` is the power into each end of each link, at the states last evaluated."""
        self._v = np.empty(len(self.low), dtype=complex)
        self.vm, self._inverse_vm = np.empty((2, len(self.low)))

    def evaluate(self, states: Floats) -> tuple[Floats, Floats]:
        demands, limits = np.empty(len(states), dtype=complex), np.empty(len(self.limit_edge))
        _voltages_and_loads(states, self.draw, self.vm, self._inverse_vm, self._v, demands)
        _branch_flows(
            self._v, self._ends, self.y_self, self.y_mutual, self._mutual_power, self.flows, demands
        )
        _rating_constraints(self.vm, self._ends, self.flows, *self._rated, limits)
        if len(self.angles.link):
            angle, (first, second) = states[:, 0], self._angle_ends
            across = angle[first] - angle[second]
            limits[len(self.ratings.link) :] = self.angles.sign * across - self.angles.most
        return demands.view(float).reshape(-1, 2), limits

    def linearise(
        self,
        prices: Floats,
        limit_prices: Floats,
        diagonal: Floats,
        coupling: Floats,
        flow_prices: Complexes | float = 0.0,
    ) -> Floats:
        """`flow_prices` are further prices on the `flows`, which enter only the Hessian."""
        self._flow_multipliers[:] = flow_prices
        state = (
            self._inverse_vm,
            self._ends,
            self._mutual_power,
            self.flows,
            self._flow_multipliers,
        )
        _differentiate_ratings(
            *state, *self._rated, limit_prices, self._gradients, diagonal, coupling
        )
        _differentiate_balances(*state, self.draw, prices, diagonal, coupling)
        return self._gradients

    def longest_step(self, change: Floats) -> float:
        return _MAX_ANGLE_STEP_RAD / float(_largest_turn(change, self._ends))


@kernel
def _largest_turn(change: Floats, ends: Ints) -> float:
    """The largest change of the angle across a link."""
    largest = 1e-9
    for link in range(ends.shape[1]):
        turn = abs(change[ends[0, link], 0] - change[ends[1, link], 0])
        largest = turn if turn > largest else largest
    return largest


@kernel
def _voltages_and_loads(
    states: Floats,
    draw: Complexes,
    vm: Floats,
    inverse_vm: Floats,
    v: Complexes,
    demands: Complexes,
) -> None:
    for node in range(len(v)):
        angle, size = states[node, 0], states[node, 1]
        vm[node], inverse_vm[node] = size, 1 / size
        v[node] = complex(size * np.cos(angle), size * np.sin(angle))
        demands[node] = draw[0, node] + times(size, draw[1, node] + times(size, draw[2, node]))


@kernel
def _branch_flows(
    v: Complexes,
    ends: Ints,
    y_self: Complexes,
    y_mutual: Complexes,
    mutual_power: Complexes,
    flows: Complexes,
    demands: Complexes,
) -> None:
    for link in range(ends.shape[1]):
        for end in range(2):
            near, far = v[ends[end, link]], v[ends[1 - end, link]]
            transferred = times(near, times(y_mutual[end, link], far).conjugate())
            mutual_power[end, link] = transferred
            square = near.real * near.real + near.imag * near.imag
            flows[end, link] = flow = transferred + times(square, y_self[end, link].conjugate())
            demands[ends[end, link]] += flow


@kernel
def _rating_constraints(
    vm: Floats,
    ends: Ints,
    flows: Complexes,
    link: Ints,
    end: Ints,
    rating: Floats,
    counts_mvar: Bools,
    is_current: Bools,
    limits: Floats,
) -> None:
    for k in range(len(link)):
        flow = flows[end[k], link[k]]
        p, q = flow.real, flow.imag if counts_mvar[k] else 0.0
        most = rating[k] * vm[ends[end[k], link[k]]] if is_current[k] else rating[k]
        limits[k] = (p * p + q * q - most * most) / (2 * rating[k])


@kernel
def _differentiate_ratings(
    inverse_vm: Floats,
    ends: Ints,
    mutual_power: Complexes,
    flows: Complexes,
    flow_multipliers: Complexes,
    link: Ints,
    end: Ints,
    rating: Floats,
    counts_mvar: Bools,
    is_current: Bools,
    prices: Floats,
    gradients: Floats,
    diagonal: Floats,
    coupling: Floats,
) -> None:
    """The ratings' gradients, and the part of their Hessians that is a product of gradients.

    The rest is the flow's own Hessian times a multiplier, which is added to `flow_multipliers`.
    """
    for k in range(len(link)):
        at, side = link[k], end[k]
        first, second = ends[0, at], ends[1, at]
        t, s, mvar = mutual_power[side, at], flows[side, at], 1.0 if counts_mvar[k] else 0.0
        self_power = s - t
        # The derivatives of S by the angle and magnitude of the link's first node, then its second.
        by_va = complex(t.imag, -t.real) if side else complex(-t.imag, t.real)
        by_first = times(inverse_vm[first], t if side else t + self_power + self_power)
        by_second = times(inverse_vm[second], t + self_power + self_power if side else t)
        dp = quad_of(by_va.real, by_first.real, -by_va.real, by_second.real)
        dq = mvar * quad_of(by_va.imag, by_first.imag, -by_va.imag, by_second.imag)
        per_rating = 1 / rating[k]
        price = prices[k] * per_rating
        flow_multipliers[side, at] += complex(price * s.real, price * mvar * s.imag)
        put(gradients, k, per_rating * (s.real * dp + s.imag * dq))
        hessian = price * (dp * in_each_row(dp) + dq * in_each_row(dq))
        add_near(diagonal, first, hessian)
        add_far(diagonal, second, hessian)
        add_across(coupling, at, hessian)
        if is_current[k]:
            gradients[k, 1 + 2 * side] -= rating[k] / inverse_vm[ends[side, at]]
            diagonal[ends[side, at], 1, 1] -= prices[k] * rating[k]


@kernel
def _differentiate_balances(
    inverse_vm: Floats,
    ends: Ints,
    mutual_power: Complexes,
    flows: Complexes,
    flow_multipliers: Complexes,
    draw: Complexes,
    prices: Floats,
    diagonal: Floats,
    coupling: Floats,
) -> None:
    """The power flow Jacobian, and the Hessian of every branch flow times its multiplier."""
    for link in range(ends.shape[1]):
        for end in range(2):
            near, far = ends[end, link], ends[1 - end, link]
            t, per_near, per_far = mutual_power[end, link], inverse_vm[near], inverse_vm[far]
            self_power = flows[end, link] - t
            price = (
                flow_multipliers[end, link] + complex(prices[near, 0], prices[near, 1])
            ).conjugate()
            priced = times(price, t)
            weighted, weighted_by_angle = priced.real, -priced.imag
            # Only the states' rows of the diagonal blocks are filled here, and mirrored below.
            slope = t + self_power + self_power
            by_angle = quad_of(-weighted, weighted_by_angle * per_near, -t.imag, t.real)
            curvature = 2 * times(price, self_power).real * per_near
            by_vm = per_near * quad_of(weighted_by_angle, curvature, slope.real, slope.imag)
            put(diagonal, 4 * near, quad(diagonal, 4 * near) + by_angle)
            put(diagonal, 4 * near + 1, quad(diagonal, 4 * near + 1) + by_vm)
            mixed = -weighted_by_angle * per_far
            put(diagonal, 4 * far, quad(diagonal, 4 * far) + quad_of(-weighted, mixed, 0.0, 0.0))
            put(diagonal, 4 * far + 1, quad(diagonal, 4 * far + 1) + quad_of(mixed, 0.0, 0.0, 0.0))
            # The far node's states, by the near node's four unknowns.
            by_vm = per_far * quad_of(weighted_by_angle, weighted * per_near, t.real, t.imag)
            across = quad_of(0.0, 1.0, 0.0, 0.0) * in_each_row(by_vm)
            across -= quad_of(1.0, 0.0, 0.0, 0.0) * in_each_row(by_angle)
            put(coupling, link, block(coupling, link) + (across if end else transposed(across)))
    for node in range(len(inverse_vm)):
        square = times(2.0, draw[2, node])
        slope = draw[1, node] + times(1 / inverse_vm[node], square)
        curvature = prices[node, 0] * square.real + prices[node, 1] * square.imag
        by_vm = quad_of(0.0, curvature, slope.real, slope.imag)
        put(diagonal, 4 * node + 1, quad(diagonal, 4 * node + 1) + by_vm)
        rows = block(diagonal, node)
        put(diagonal, node, rows + quad_of(0.0, 0.0, 1.0, 1.0) * transposed(rows))
