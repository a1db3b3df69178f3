"""The AC equations with contingency constraints, as the interior point takes them.

Each constraint is one more node of the graph. Its two states are the components of the quantity
after the outage, its two balances tie them to the base case's voltages, and their magnitude is
limited. The first balance of one last node sums a function of the base case's states, to which the
caller gives a cost.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kronflow.grid.contingency.equations import end_derivatives
from kronflow.model.types import Floats
from kronflow.network.opf.equations import AcEquations
from kronflow.network.secure.constraints import Constraint


class SecureEquations:
    def __init__(
        self,
        base: AcEquations,
        constraints: Sequence[Constraint],
        origin: Floats,
        gradient: Floats,
        curvature: Floats,
    ) -> None:
        """The last node sums `gradient . d + curvature . d^2 / 2`, for d = states - origin."""
        self.base, self.origin, self.gradient, self.curvature = base, origin, gradient, curvature
        self.size, self.links = size, links = len(base.low), base.edges.shape[1]
        self.constraints, self.base_limits = constraints, len(base.limit_edge)
        count = len(constraints)
        self.rating = np.array([constraint.limit_pu for constraint in constraints])
        widths, terms = ([len(getattr(c, name)) for c in constraints] for name in ("nodes", "ends"))
        self._first_edge = np.cumsum(widths) - widths
        self._term_owner = np.repeat(np.arange(count), terms)
        self._nodes, self._slopes, ends, end_nodes, self._weights = (
            np.concatenate([getattr(constraint, name) for constraint in constraints])
            for name in ("nodes", "slopes", "ends", "end_nodes", "weights")
        )
        self._constant = np.array([constraint.constant for constraint in constraints])
        self._ends = tuple(ends.T)
        self._admittances = np.column_stack([base.y_self[self._ends], base.y_mutual[self._ends]])
        self._term_edges = self._first_edge[self._term_owner, None] + end_nodes
        self._term_nodes = self._nodes[self._term_edges]

        owners = np.repeat(size + np.arange(count + 1), [*widths, size])
        self.edges = np.hstack([base.edges, [owners, np.append(self._nodes, np.arange(size))]])
        self.limit_edge = np.append(base.limit_edge, links + self._first_edge)
        self.limit_scale = np.append(base.limit_scale, self.rating / 4)
        self.low = np.vstack([base.low, np.full((count, 2), -np.inf), [0.0, 0.0]])
        self.high = np.vstack([base.high, np.full((count, 2), np.inf), [0.0, 0.0]])
        self.start = np.vstack([base.start, np.outer(self.rating, [0.5, 0.0]), [0.0, 0.0]])
        self._gradients = np.zeros((len(self.limit_edge), 4))

    def _after_outages(self, states: Floats) -> Floats:
        """By constraint and component. The base equations were last evaluated at these states."""
        linear = np.einsum("ncs,ns->nc", self._slopes, states[self._nodes])
        values: Floats = self._constant + np.add.reduceat(linear, self._first_edge)
        flows = self.base.flows[self._ends]
        np.add.at(values, self._term_owner, (self._weights.conj() * flows[:, None]).real)
        return values

    def evaluate(self, states: Floats) -> tuple[Floats, Floats]:
        self._states, size = states.copy(), self.size
        balances, added, moved = (
            np.zeros(states.shape),
            states[size:-1],
            states[:size] - self.origin,
        )
        balances[:size], limits = self.base.evaluate(states[:size])
        balances[size:-1] = self._after_outages(states) - added
        balances[-1, 0] = np.vdot(self.gradient + self.curvature * moved / 2, moved)
        return balances, np.append(limits, ((added**2).sum(axis=1) / self.rating - self.rating) / 2)

    def linearise(
        self, prices: Floats, limit_prices: Floats, diagonal: Floats, coupling: Floats
    ) -> Floats:
        size, states, limits = self.size, self._states, self.base_limits
        flow_prices = np.zeros(self.base.edges.shape, dtype=complex)
        of_terms = (self._weights * prices[size + self._term_owner]).sum(axis=1)
        np.add.at(flow_prices, self._ends, of_terms)
        self._gradients[:limits] = self.base.linearise(
            prices[:size],
            limit_prices[:limits],
            diagonal[:size],
            coupling[: self.links],
            flow_prices,
        )
        self._gradients[limits:, :2] = states[size:-1] / self.rating[:, None]
        at = states[self._term_nodes]
        v = at[..., 1] * np.exp(1j * at[..., 0])
        by_end = end_derivatives(v, self._admittances).reshape(-1, 2, 2)
        by_end[..., 1] /= at[..., 1]
        slopes = self._slopes.copy()
        weighted = (self._weights.conj()[:, None, :, None] * by_end[:, :, None]).real
        np.add.at(slopes, self._term_edges, weighted)
        coupling[self.links : -size, 2:, :2] = slopes
        coupling[-size:, 2, :2] = self.gradient + self.curvature * (states[:size] - self.origin)
        for state in range(2):
            diagonal[:size, state, state] += prices[-1, 0] * self.curvature[:, state]
            diagonal[size:-1, state, state] = limit_prices[limits:] / self.rating
            diagonal[size:-1, state, 2 + state] = diagonal[size:-1, 2 + state, state] = -1.0
        return self._gradients

    def longest_step(self, change: Floats) -> float:
        return self.base.longest_step(change[: self.size])
