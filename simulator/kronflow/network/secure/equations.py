"""The AC equations with limits after outages, as the engine takes them.

Each pair of an outage and a branch end is one more node. Its states are the two parts of the flow
after the outage, its balances tie them to the intact voltages, and their size is limited. A last
node's first balance sums a function of the intact states, which the caller gives a cost.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kronflow.grid.contingency.after import end_slopes
from kronflow.model.types import Floats
from kronflow.network.opf.equations import AcEquations
from kronflow.network.secure.pairs import Pair


class SecureEquations:
    def __init__(
        self,
        intact: AcEquations,
        pairs: Sequence[Pair],
        origin: Floats,
        pull: Floats,
        stiffness: Floats,
    ) -> None:
        """The last node needs `pull . d + stiffness . d^2 / 2`, for d = states - origin."""
        self.intact, self.origin, self.pull, self.stiffness = intact, origin, pull, stiffness
        self.size, self.links = size, links = len(intact.low), intact.edges.shape[1]
        self.pairs, self.limits, self.count = pairs, len(intact.limit_edge), len(pairs)
        self.rating = np.array([pair.limit for pair in pairs])
        widths, terms = ([len(getattr(p, name)) for p in pairs] for name in ("nodes", "ends"))
        self._first_edge = np.cumsum(widths) - widths
        self._term_pair = np.repeat(np.arange(self.count), terms)
        self._nodes, self._slopes, ends, end_nodes, self._weights = (
            np.concatenate([getattr(pair, name) for pair in pairs])
            for name in ("nodes", "slopes", "ends", "end_nodes", "weights")
        )
        self._constant = np.array([pair.constant for pair in pairs])
        self._ends = tuple(ends.T)
        self._admittances = np.column_stack([intact.own[self._ends], intact.mutual[self._ends]])
        self._term_edges = self._first_edge[self._term_pair, None] + end_nodes
        self._term_nodes = self._nodes[self._term_edges]

        owners = np.repeat(size + np.arange(self.count + 1), [*widths, size])
        self.edges = np.hstack([intact.edges, [owners, np.append(self._nodes, np.arange(size))]])
        self.limit_edge = np.append(intact.limit_edge, links + self._first_edge)
        self.limit_scale = np.append(intact.limit_scale, self.rating / 4)
        self.low = np.vstack([intact.low, np.full((self.count, 2), -np.inf), [0.0, 0.0]])
        self.high = np.vstack([intact.high, np.full((self.count, 2), np.inf), [0.0, 0.0]])
        self.start = np.vstack([intact.start, np.outer(self.rating, [0.5, 0.0]), [0.0, 0.0]])
        self._gradients = np.zeros((len(self.limit_edge), 4))

    def flows_after(self, states: Floats) -> Floats:
        """By pair and part. The intact equations were last evaluated at these states."""
        linear = np.einsum("nps,ns->np", self._slopes, states[self._nodes])
        flows: Floats = self._constant + np.add.reduceat(linear, self._first_edge)
        carried = self.intact.flows[self._ends]
        np.add.at(flows, self._term_pair, (self._weights.conj() * carried[:, None]).real)
        return flows

    def evaluate(self, states: Floats) -> tuple[Floats, Floats]:
        self._states, size = states.copy(), self.size
        needs, own, moved = np.zeros(states.shape), states[size:-1], states[:size] - self.origin
        needs[:size], limits = self.intact.evaluate(states[:size])
        needs[size:-1] = self.flows_after(states) - own
        needs[-1, 0] = np.vdot(self.pull + self.stiffness * moved / 2, moved)
        return needs, np.append(limits, ((own**2).sum(axis=1) / self.rating - self.rating) / 2)

    def linearise(
        self, prices: Floats, limit_prices: Floats, diagonal: Floats, coupling: Floats
    ) -> Floats:
        size, states, limits = self.size, self._states, self.limits
        worth = np.zeros(self.intact.edges.shape, dtype=complex)
        np.add.at(worth, self._ends, (self._weights * prices[size + self._term_pair]).sum(axis=1))
        self._gradients[:limits] = self.intact.linearise(
            prices[:size], limit_prices[:limits], diagonal[:size], coupling[: self.links], worth
        )
        self._gradients[limits:, :2] = states[size:-1] / self.rating[:, None]
        at = states[self._term_nodes]
        by_end = end_slopes(at[..., 1] * np.exp(1j * at[..., 0]), self._admittances).reshape(
            -1, 2, 2
        )
        by_end[..., 1] /= at[..., 1]
        slopes = self._slopes.copy()
        np.add.at(
            slopes,
            self._term_edges,
            (self._weights.conj()[:, None, :, None] * by_end[:, :, None]).real,
        )
        coupling[self.links : -size, 2:, :2] = slopes
        coupling[-size:, 2, :2] = self.pull + self.stiffness * (states[:size] - self.origin)
        for state in range(2):
            diagonal[:size, state, state] += prices[-1, 0] * self.stiffness[:, state]
            diagonal[size:-1, state, state] = limit_prices[limits:] / self.rating
            diagonal[size:-1, state, 2 + state] = diagonal[size:-1, 2 + state, state] = -1.0
        return self._gradients

    def longest_step(self, change: Floats) -> float:
        return self.intact.longest_step(change[: self.size])
