"""The AC equations and the limits on branches, with their derivatives, as the engine takes them.

All is in per unit. A node's states are its angle and its magnitude, and its balances P and Q.
The power into a link at end i is S = conj(own) vi^2 + T, with T = Vi conj(mutual Vj).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.model.types import Bools, Complexes, Floats, Ints
from kronflow.solvers.engines.blocks import kernel

_LONGEST_TURN_RAD = 0.5


@dataclass(frozen=True, eq=False)
class Ratings:
    """(P^2 + Q^2 - rating^2) / 2 rating <= 0 at ends of links: near the limit, the excess flow.

    A limit on MW leaves out Q. One on current multiplies the rating above the line by v.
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
    own: Complexes
    mutual: Complexes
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
        self.limit_room = np.concatenate([ratings.rating / 4, np.full(len(angles.link), 0.05)])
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
        self._through, self.flows, self._worth = np.empty((3, *self.edges.shape), dtype=complex)
        """`flows` is the power into each end of each link, at the states last evaluated."""
        self._v = np.empty(len(self.low), dtype=complex)

    def evaluate(self, states: Floats) -> tuple[Floats, Floats]:
        angle, self.vm = states.T.copy()
        needs, limits = np.empty(len(angle), dtype=complex), np.empty(len(self.limit_edge))
        _nodes(angle, self.vm, self.draw, self._v, needs)
        _links(self._v, self._ends, self.own, self.mutual, self._through, self.flows, needs)
        _excesses(self.vm, self._ends, self.flows, *self._rated, limits)
        if len(self.angles.link):
            across = angle[self._angle_ends[0]] - angle[self._angle_ends[1]]
            limits[len(self.ratings.link) :] = self.angles.sign * across - self.angles.most
        return needs.view(float).reshape(-1, 2), limits

    def linearise(
        self,
        prices: Floats,
        limit_prices: Floats,
        diagonal: Floats,
        coupling: Floats,
        flow_prices: Complexes | float = 0.0,
    ) -> Floats:
        """`flow_prices` are further prices on the `flows`, which enter only the Hessian."""
        self._worth[:] = flow_prices
        state = (1 / self.vm, self._ends, self._through, self.flows, self._worth)
        _derive_ratings(*state, *self._rated, limit_prices, self._gradients, diagonal, coupling)
        _derive_balances(*state, self.draw, prices.copy(), diagonal, coupling)
        return self._gradients

    def longest_step(self, change: Floats) -> float:
        angle = change[:, 0]
        turn = np.abs(angle[self.edges[0]] - angle[self.edges[1]]).max(initial=1e-9)
        return _LONGEST_TURN_RAD / float(turn)


@kernel
def _nodes(angle: Floats, vm: Floats, draw: Complexes, v: Complexes, needs: Complexes) -> None:
    for node in range(len(v)):
        size = vm[node]
        v[node] = complex(size * np.cos(angle[node]), size * np.sin(angle[node]))
        needs[node] = draw[0, node] + size * (draw[1, node] + size * draw[2, node])


@kernel
def _links(
    v: Complexes,
    ends: Ints,
    own: Complexes,
    mutual: Complexes,
    through: Complexes,
    flows: Complexes,
    needs: Complexes,
) -> None:
    for link in range(ends.shape[1]):
        for end in range(2):
            near, far = v[ends[end, link]], v[ends[1 - end, link]]
            through[end, link] = passed = near * (mutual[end, link] * far).conjugate()
            square = near.real * near.real + near.imag * near.imag
            flows[end, link] = flow = passed + square * own[end, link].conjugate()
            needs[ends[end, link]] += flow


@kernel
def _excesses(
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
def _derive_ratings(
    per_vm: Floats,
    ends: Ints,
    through: Complexes,
    flows: Complexes,
    worth: Complexes,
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
    """The ratings' gradients, and the part of their Hessians that is a product of slopes.

    The rest is the flow's own Hessian times a price on that flow, which is added to `worth`.
    """
    for k in range(len(link)):
        at, side = link[k], end[k]
        first, second = ends[0, at], ends[1, at]
        t, s, mvar = through[side, at], flows[side, at], 1.0 if counts_mvar[k] else 0.0
        kept = s - t
        # The slopes of S by the angle and magnitude of the link's first node, then its second.
        turn = complex(t.imag, -t.real) if side else complex(-t.imag, t.real)
        by_first = (t if side else t + kept + kept) * per_vm[first]
        by_second = (t + kept + kept if side else t) * per_vm[second]
        dp = (turn.real, by_first.real, -turn.real, by_second.real)
        dq = (mvar * turn.imag, mvar * by_first.imag, -mvar * turn.imag, mvar * by_second.imag)
        per_rating = 1 / rating[k]
        price = prices[k] * per_rating
        worth[side, at] += complex(price * s.real, price * mvar * s.imag)
        for i in range(4):
            gradients[k, i] = (s.real * dp[i] + s.imag * dq[i]) * per_rating
        for i in range(2):
            for j in range(2):
                diagonal[first, i, j] += price * (dp[i] * dp[j] + dq[i] * dq[j])
                diagonal[second, i, j] += price * (dp[2 + i] * dp[2 + j] + dq[2 + i] * dq[2 + j])
                coupling[at, i, j] += price * (dp[i] * dp[2 + j] + dq[i] * dq[2 + j])
        if is_current[k]:
            gradients[k, 1 + 2 * side] -= rating[k] / per_vm[ends[side, at]]
            diagonal[ends[side, at], 1, 1] -= prices[k] * rating[k]


@kernel
def _derive_balances(
    per_vm: Floats,
    ends: Ints,
    through: Complexes,
    flows: Complexes,
    worth: Complexes,
    draw: Complexes,
    prices: Floats,
    diagonal: Floats,
    coupling: Floats,
) -> None:
    """The Jacobian of the balances, and the Hessian of every flow at its price."""
    for link in range(ends.shape[1]):
        for end in range(2):
            near, far = ends[end, link], ends[1 - end, link]
            t, per_near, per_far = through[end, link], per_vm[near], per_vm[far]
            kept = flows[end, link] - t
            price = (worth[end, link] + complex(prices[near, 0], prices[near, 1])).conjugate()
            level, turned = (price * t).real, -(price * t).imag
            diagonal[near, 0, 0] -= level
            diagonal[near, 1, 0] += turned * per_near
            diagonal[near, 1, 1] += 2 * (price * kept).real * per_near * per_near
            diagonal[near, 2, 0] -= t.imag
            diagonal[near, 3, 0] += t.real
            diagonal[near, 2, 1] += (t.real + 2 * kept.real) * per_near
            diagonal[near, 3, 1] += (t.imag + 2 * kept.imag) * per_near
            diagonal[far, 0, 0] -= level
            diagonal[far, 1, 0] -= turned * per_far
            by_angle = (level, -turned * per_near, t.imag, -t.real)
            by_vm = (turned, level * per_near, t.real, t.imag)
            for i in range(4):  # The near node's rows, in the columns of the far node's states.
                if end == 0:
                    coupling[link, i, 0] += by_angle[i]
                    coupling[link, i, 1] += by_vm[i] * per_far
                else:
                    coupling[link, 0, i] += by_angle[i]
                    coupling[link, 1, i] += by_vm[i] * per_far
    for node in range(len(per_vm)):
        square = draw[2, node]
        diagonal[node, 1, 1] += 2 * (prices[node, 0] * square.real + prices[node, 1] * square.imag)
        diagonal[node, 2, 1] += draw[1, node].real + 2 * square.real / per_vm[node]
        diagonal[node, 3, 1] += draw[1, node].imag + 2 * square.imag / per_vm[node]
        for i in range(1, 4):
            for j in range(min(i, 2)):
                diagonal[node, j, i] = diagonal[node, i, j]
