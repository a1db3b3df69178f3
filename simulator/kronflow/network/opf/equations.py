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

from kronflow.model.types import Bools, Complexes, Floats, Ints
from kronflow.solvers.engines.blocks import kernel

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
        self._angle_ends = self.edges[:, angles.link]
        self._gradients = np.zeros((len(self.limit_edge), 4))
        self._gradients[len(ratings.link) :, ::2] = angles.sign[:, None] * [1, -1]
        self._mutual_power, self.flows, self._flow_multipliers = np.empty(
            (3, *self.edges.shape), dtype=complex
        )
        """`flows` is the power into each end of each link, at the states last evaluated."""
        self._v = np.empty(len(self.low), dtype=complex)

    def evaluate(self, states: Floats) -> tuple[Floats, Floats]:
        angle, self.vm = states.T.copy()
        demands, limits = np.empty(len(angle), dtype=complex), np.empty(len(self.limit_edge))
        _voltages_and_loads(angle, self.vm, self.draw, self._v, demands)
        _branch_flows(
            self._v, self._ends, self.y_self, self.y_mutual, self._mutual_power, self.flows, demands
        )
        _rating_constraints(self.vm, self._ends, self.flows, *self._rated, limits)
        if len(self.angles.link):
            across = angle[self._angle_ends[0]] - angle[self._angle_ends[1]]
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
        state = (1 / self.vm, self._ends, self._mutual_power, self.flows, self._flow_multipliers)
        _differentiate_ratings(
            *state, *self._rated, limit_prices, self._gradients, diagonal, coupling
        )
        _differentiate_balances(*state, self.draw, prices.copy(), diagonal, coupling)
        return self._gradients

    def longest_step(self, change: Floats) -> float:
        angle = change[:, 0]
        turn = np.abs(angle[self.edges[0]] - angle[self.edges[1]]).max(initial=1e-9)
        return _MAX_ANGLE_STEP_RAD / float(turn)


@kernel
def _voltages_and_loads(
    angle: Floats, vm: Floats, draw: Complexes, v: Complexes, demands: Complexes
) -> None:
    for node in range(len(v)):
        size = vm[node]
        v[node] = complex(size * np.cos(angle[node]), size * np.sin(angle[node]))
        demands[node] = draw[0, node] + size * (draw[1, node] + size * draw[2, node])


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
            mutual_power[end, link] = transferred = near * (y_mutual[end, link] * far).conjugate()
            square = near.real * near.real + near.imag * near.imag
            flows[end, link] = flow = transferred + square * y_self[end, link].conjugate()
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
        by_first = (t if side else t + self_power + self_power) * inverse_vm[first]
        by_second = (t + self_power + self_power if side else t) * inverse_vm[second]
        dp = (by_va.real, by_first.real, -by_va.real, by_second.real)
        dq = (mvar * by_va.imag, mvar * by_first.imag, -mvar * by_va.imag, mvar * by_second.imag)
        per_rating = 1 / rating[k]
        price = prices[k] * per_rating
        flow_multipliers[side, at] += complex(price * s.real, price * mvar * s.imag)
        for i in range(4):
            gradients[k, i] = (s.real * dp[i] + s.imag * dq[i]) * per_rating
        for i in range(2):
            for j in range(2):
                diagonal[first, i, j] += price * (dp[i] * dp[j] + dq[i] * dq[j])
                diagonal[second, i, j] += price * (dp[2 + i] * dp[2 + j] + dq[2 + i] * dq[2 + j])
                coupling[at, i, j] += price * (dp[i] * dp[2 + j] + dq[i] * dq[2 + j])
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
            weighted, weighted_by_angle = (price * t).real, -(price * t).imag
            diagonal[near, 0, 0] -= weighted
            diagonal[near, 1, 0] += weighted_by_angle * per_near
            diagonal[near, 1, 1] += 2 * (price * self_power).real * per_near * per_near
            diagonal[near, 2, 0] -= t.imag
            diagonal[near, 3, 0] += t.real
            diagonal[near, 2, 1] += (t.real + 2 * self_power.real) * per_near
            diagonal[near, 3, 1] += (t.imag + 2 * self_power.imag) * per_near
            diagonal[far, 0, 0] -= weighted
            diagonal[far, 1, 0] -= weighted_by_angle * per_far
            by_angle = (weighted, -weighted_by_angle * per_near, t.imag, -t.real)
            by_vm = (weighted_by_angle, weighted * per_near, t.real, t.imag)
            for i in range(4):  # The near node's rows, in the columns of the far node's states.
                if end == 0:
                    coupling[link, i, 0] += by_angle[i]
                    coupling[link, i, 1] += by_vm[i] * per_far
                else:
                    coupling[link, 0, i] += by_angle[i]
                    coupling[link, 1, i] += by_vm[i] * per_far
    for node in range(len(inverse_vm)):
        square = draw[2, node]
        diagonal[node, 1, 1] += 2 * (prices[node, 0] * square.real + prices[node, 1] * square.imag)
        diagonal[node, 2, 1] += draw[1, node].real + 2 * square.real / inverse_vm[node]
        diagonal[node, 3, 1] += draw[1, node].imag + 2 * square.imag / inverse_vm[node]
        for i in range(1, 4):
            for j in range(min(i, 2)):
                diagonal[node, j, i] = diagonal[node, i, j]
