"""The optimality conditions of a programme at a point, and Newton's equations for them.

Each inequality c <= 0 has a room s = -c and a price z. With its weight w and its pull u, its price
changes by u + w (gradient . step). That condenses it into the Hessian. The variables, whose
Hessian is diagonal, are then eliminated, and four unknowns a node remain.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.model.types import Floats
from kronflow.solvers.engines import kernels
from kronflow.solvers.engines.blocks import BlockMatrix
from kronflow.solvers.engines.standard import Standard, curve

_PINNED = 1e40
"""The curvature that holds a state still."""
_STATE_GIVE, _LIMIT_GIVE, _STEEP_GIVE = 1e-12, 1e-10, 1e-14
"""The inverses of the largest weights: of a state's bound, of a limit, and of a limit times its
squared gradient. Larger ones would swamp the rest of their blocks."""
_LEAST_CURVATURE = 1e-8
"""Of a variable. It damps steps along ties, and bounds what elimination can cancel."""
_BALANCE_GIVE = 1e-11
"""Keeps the pivots of redundant balances and rows off zero."""


@dataclass(eq=False)
class Point:
    unknowns: Floats
    room: Floats
    price: Floats
    """Both by inequality: the limits of the equations, and then the bounds."""

    def copy(self) -> Point:
        return Point(self.unknowns.copy(), self.room.copy(), self.price.copy())


class NewtonSystem:
    """After `begin`, call `evaluate`, `linearise`, `factorise` and `step`, in this order."""

    def __init__(self, form: Standard) -> None:
        self.form, self.matrix = form, BlockMatrix(form.edges, form.places)
        size, self._split = self.matrix.size, form.first_variable
        edge = form.equations.limit_edge if form.equations else np.empty(0, dtype=np.intp)
        self.limits = len(edge)
        self._ends = np.ascontiguousarray(form.edges[:, edge].T, dtype=np.uint32)
        self._coupling = (size + edge).astype(np.uint32)
        self._gradients = np.empty((0, 4))
        self._cells = self.matrix.values.reshape(-1)
        slots = np.arange(self._split)
        cells = 4 * slots + slots % 4
        self._is_price = form.is_price[: self._split].astype(float)
        self._price_cells = cells[form.is_price[: self._split]]
        self._state_slots = slots[form.movable[: self._split]]
        self._state_cells = cells[self._state_slots]
        self._pinned = np.flatnonzero(~(form.movable | form.is_price)[: self._split])
        self._pinned_cells = cells[self._pinned]
        self._movable = form.movable.astype(float)
        self._weight = form.weight.copy()
        self._pair_weight = self._pair_weights()
        self._pair_variable = form.variable[form.pair_entries[0]]
        on_state = form.bounded < self._split
        self._give = np.append(np.zeros(self.limits), np.where(on_state, _STATE_GIVE, 1e-20))
        self.count = len(self._give)
        """Of the inequalities."""
        self.per_size = np.ones(self.count)
        """By inequality: the scale of its errors."""
        self.per_size[: self.limits] = 1 / form.equations.limit_room if form.equations else 1.0
        # A state's gradient counts for less, being a price times an admittance or the like.
        self._dual_scale = self._movable.copy()
        self._dual_scale[: self._split] /= 100
        self._ones = np.ones(self._split)
        self._costly = form.costly + self._split

    def begin(self, edge_stiffness: float) -> None:
        """Forget any earlier try."""
        self._unit, self._edge_stiffness = 1.0, edge_stiffness
        self.convexified = self._last_convexified = 0.0
        """What the last factorisation added to the curvature of the states."""

    def evaluate(self, unknowns: Floats) -> None:
        """Find `cost`, the `mismatch` of balances and rows, and the inequalities' `values`."""
        form = self.form
        costs, self._slope, self._curvature = curve(form.costs, unknowns, self._costly)
        self.cost, self.turnover = float(costs.sum()), float(np.abs(costs) @ form.cost_moves)
        self.mismatch = form.constant.copy()
        self.values = form.sign * (unknowns[form.bounded] - form.bound)
        if form.equations:
            needs, limits = form.equations.evaluate(form.states(unknowns))
            form.balances(self.mismatch)[:] = needs
            self.values = np.concatenate([limits, self.values])
        kernels.accumulate(self.mismatch, form.equation, form.weight, unknowns, form.variable)
        if len(form.curved):
            own = form.variable[form.curved]
            value, self._weight[form.curved], self._row_curvature = curve(
                form.curves, unknowns, own
            )
            bent = value - form.curves[0] * unknowns[own]
            self.mismatch += np.bincount(form.equation[form.curved], bent, self._split)
            self._pair_weight = self._pair_weights()

    def linearise(self, point: Point) -> None:
        """Find the `gradient` of the Lagrangian, whose entries at the prices are the mismatch."""
        form, matrix, unknowns = self.form, self.matrix, point.unknowns
        self._cells.fill(0.0)
        self.gradient = gradient = np.zeros(len(unknowns))
        if form.equations:
            self._gradients = form.equations.linearise(
                form.balances(unknowns),
                point.price[: self.limits],
                matrix.diagonal[: form.nodes],
                matrix.coupling[: form.equations.edges.shape[1]],
            )
            gradient[: self._split] = matrix.multiply(unknowns[: self._split] * self._is_price)
        gradient[: self._split] += self.mismatch
        gradient[self._costly] = self._slope
        kernels.accumulate(gradient, form.variable, self._weight, unknowns, form.equation)
        self._add_gradients(gradient, point.price)
        self._diagonal = np.zeros(len(unknowns))
        self._diagonal[self._costly] = self._curvature
        if len(form.curved):
            bend = np.abs(unknowns[form.equation[form.curved]]) * self._row_curvature
            self._diagonal += np.bincount(form.variable[form.curved], bend, len(unknowns))

    def errors(self, unknowns: Floats) -> tuple[float, float, float]:
        """The largest mismatch, the largest gradient, and the size of the prices."""
        mismatch = kernels.largest(self.mismatch, self._is_price)
        level = float(np.abs(unknowns[: self._split]) @ self._is_price) / len(self._price_cells)
        gradient = kernels.largest(self.gradient, self._dual_scale)
        level = max(level, self.form.least_level)
        self._unit = min(100 * level, 1.0)  # The safeguards follow prices far below the mean slope.
        return mismatch, gradient, level

    def rounding(self) -> Floats:
        """The mismatch that rounding alone may leave. Call it before `factorise`."""
        sizes = np.zeros(self._split)
        jacobian = self.matrix.diagonal[: self.form.nodes, 2:, :2]
        self.form.balances(sizes)[:] = np.abs(jacobian).max(axis=(1, 2))[:, None]
        return 16 * np.finfo(float).eps * sizes

    def factorise(self, weights: Floats, damping: float = 0.0, give: float = 0.0) -> bool:
        """Add curvature to the states until the step is one towards a minimum.

        `damping` shortens the step in states and variables, and `give` the step in the prices.
        """
        form, cells = self.form, self._cells
        kernels.condense_limits(
            self.matrix.values, weights, self._ends, self._gradients, self._coupling
        )
        diagonal = self._diagonal + np.bincount(
            form.bounded, weights[self.limits :], len(self._diagonal)
        )
        self._compliance = self._movable / (diagonal + (_LEAST_CURVATURE * self._unit + damping))
        kernels.accumulate(
            cells, form.pair_cell, self._pair_weight, self._compliance, self._pair_variable
        )
        cells[self._pinned_cells] = _PINNED
        cells[self._state_cells] += diagonal[self._state_slots] + damping
        prices = cells[self._price_cells]
        added, cancelled = 0.0, 2e-15
        while added < 1e12:
            cells[self._price_cells] = prices * (1 + cancelled) - (
                _BALANCE_GIVE / self._unit + give
            )
            if self.matrix.factorise() == len(prices):
                self.convexified = added
                self._last_convexified = added or self._last_convexified
                return True
            first = max(self._last_convexified / 3, 1e-8) if self._last_convexified else 1e-4
            more, cancelled = 7 * added or first, min(4 * cancelled, 1e-12)
            self._stiffen(more)
            added += more
        return False

    def _stiffen(self, amount: float) -> None:
        """Tie each state to its place, and to its neighbours' as firmly as its balances are.

        Wrong curvature comes with the strong edges. Enough on the diagonal alone to outweigh it
        would freeze the whole graph.
        """
        self._cells[self._state_cells] += amount
        if not self.form.equations:
            return
        edges = self.form.equations.edges
        coupling = self.matrix.coupling[: edges.shape[1]]
        stiffness = self._edge_stiffness * amount * np.abs(coupling[:, 2:, :2]).max(axis=(1, 2))
        at_nodes = np.bincount(edges.ravel(), np.tile(stiffness, 2), self.matrix.size)
        for state in range(2):
            coupling[:, state, state] -= stiffness
            self.matrix.diagonal[:, state, state] += at_nodes

    def give(self) -> Floats:
        """By inequality: the inverse of the largest weight that the factorisation can bear."""
        kernels.gives(self._give, self._gradients, _LIMIT_GIVE, _STEEP_GIVE)
        return self._give / self._unit

    def step(self, pulls: Floats, accuracy: float) -> tuple[Floats, Floats]:
        """Newton's step in the unknowns, and the rise of each inequality along it."""
        form, matrix = self.form, self.matrix
        force = self.gradient.copy()
        self._add_gradients(force, pulls)
        force[self._pinned] = 0.0
        right = force[: self._split].copy()
        kernels.accumulate(
            right, form.equation, self._weight, -self._compliance * force, form.variable
        )
        found = matrix.solve(right)
        if accuracy < np.inf:
            self._refine(found, right, accuracy)
        found[self._pinned] = 0.0
        kernels.accumulate(force, form.variable, self._weight, -found, form.equation)
        force *= self._compliance
        force[: self._split] = found
        step, rise = -force, np.empty(len(pulls))
        kernels.along_gradients(rise, step, self._ends, self._gradients, form.bounded, form.sign)
        return step, rise

    def _refine(self, found: Floats, right: Floats, accuracy: float) -> None:
        before = np.inf
        for _ in range(5):
            left_over = right - self.matrix.multiply(found)
            error = kernels.largest(left_over, self._ones)
            if not accuracy < error < before / 2:
                break
            found += self.matrix.solve(left_over)
            before = error

    def _add_gradients(self, total: Floats, amounts: Floats) -> None:
        form = self.form
        kernels.add_gradients(total, amounts, self._ends, self._gradients, form.bounded, form.sign)

    def _pair_weights(self) -> Floats:
        first, second = self.form.pair_entries
        return -self._weight[first] * self._weight[second]
