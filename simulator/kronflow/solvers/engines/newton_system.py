"""The KKT conditions of a programme at a point, and the Newton system for them.

Each inequality c(x) <= 0 has a slack s, a multiplier z and a barrier weight w = z / s. Along a step
dx, its multiplier changes by

    dz = u + w (grad c . dx)

where the shift u is what complementarity asks for at dx = 0. Eliminating ds and dz in this way adds
G' W G to the Hessian. The variables, whose Hessian is diagonal, are eliminated next. What remains
is a symmetric indefinite system with four unknowns at each node: two states and two multipliers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.model.types import Floats
from kronflow.solvers.engines import kernels
from kronflow.solvers.engines.blocks import BlockMatrix
from kronflow.solvers.engines.standard import StandardForm, curve

_FIXED_CURVATURE = 1e40
"""The diagonal entry of a state whose bounds are equal, so that its step is zero."""
_BOUND_REGULARISATION, _LIMIT_REGULARISATION, _GRADIENT_REGULARISATION = 1e-12, 1e-10, 1e-14
"""One over the largest barrier weight: of a state's bound, of a limit, and of a limit times its
squared gradient. Larger weights would swamp the other entries of their blocks."""
_PRIMAL_REGULARISATION = 1e-8
"""The least curvature of a variable. It damps steps where costs tie, and limits cancellation."""
_EQUALITY_REGULARISATION = 1e-11
"""Keeps the pivots of redundant equalities away from zero."""


@dataclass(eq=False)
class Point:
    unknowns: Floats
    slack: Floats
    multiplier: Floats
    """Both by inequality: the limits of the equations, and then the bounds."""

    def copy(self) -> Point:
        return Point(self.unknowns.copy(), self.slack.copy(), self.multiplier.copy())


class NewtonSystem:
    """After `begin`, call `evaluate`, `linearise`, `factorise` and `step`, in this order."""

    def __init__(self, form: StandardForm) -> None:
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
        self._is_multiplier = form.is_multiplier[: self._split].astype(float)
        self._multiplier_cells = cells[form.is_multiplier[: self._split]]
        self._state_slots = slots[form.movable[: self._split]]
        self._state_cells = cells[self._state_slots]
        self._fixed = np.flatnonzero(~(form.movable | form.is_multiplier)[: self._split])
        self._fixed_cells = cells[self._fixed]
        self._movable = form.movable.astype(float)
        self._weight = form.weight.copy()
        self._pair_weight = self._pair_weights()
        self._pair_variable = form.variable[form.pair_entries[0]]
        on_state = form.bounded < self._split
        self._regularisation = np.append(
            np.zeros(self.limits), np.where(on_state, _BOUND_REGULARISATION, 1e-20)
        )
        self.count = len(self._regularisation)
        """The number of inequalities."""
        self.error_scale = np.ones(self.count)
        """By inequality: the factor that makes its error comparable with the others."""
        self.error_scale[: self.limits] = 1 / form.equations.limit_scale if form.equations else 1.0
        # A state's gradient is a multiplier times an admittance, so its tolerance is looser.
        self._gradient_scale = self._movable.copy()
        self._gradient_scale[: self._split] /= 100
        self._ones = np.ones(self._split)
        self._with_cost = form.with_cost + self._split

    def begin(self, edge_regularisation: float) -> None:
        """Start a new attempt, forgetting the inertia corrections of the last."""
        self._unit, self._edge_regularisation = 1.0, edge_regularisation
        self.inertia_correction = self._last_correction = 0.0
        """What the last factorisation added to the curvature of the states."""

    def evaluate(self, unknowns: Floats) -> None:
        """Find `cost`, the `mismatch` of balances and rows, and the inequalities' `values`."""
        form = self.form
        costs, self._slope, self._curvature = curve(form.costs, unknowns, self._with_cost)
        self.cost, self.cost_magnitude = float(costs.sum()), float(np.abs(costs) @ form.cost_varies)
        self.mismatch = form.constant.copy()
        self.values = form.sign * (unknowns[form.bounded] - form.bound)
        if form.equations:
            demands, limits = form.equations.evaluate(form.states(unknowns))
            form.balances(self.mismatch)[:] = demands
            self.values = np.concatenate([limits, self.values])
        kernels.accumulate(self.mismatch, form.equation, form.weight, unknowns, form.variable)
        if len(form.curved):
            own = form.variable[form.curved]
            value, self._weight[form.curved], self._row_curvature = curve(
                form.curves, unknowns, own
            )
            nonlinear = value - form.curves[0] * unknowns[own]
            self.mismatch += np.bincount(form.equation[form.curved], nonlinear, self._split)
            self._pair_weight = self._pair_weights()

    def linearise(self, point: Point) -> None:
        """Find the `gradient` of the Lagrangian. By the multipliers, that is the mismatch."""
        form, matrix, unknowns = self.form, self.matrix, point.unknowns
        self._cells.fill(0.0)
        self.gradient = gradient = np.zeros(len(unknowns))
        if form.equations:
            self._gradients = form.equations.linearise(
                form.balances(unknowns),
                point.multiplier[: self.limits],
                matrix.diagonal[: form.nodes],
                matrix.coupling[: form.equations.edges.shape[1]],
            )
            gradient[: self._split] = matrix.multiply(unknowns[: self._split] * self._is_multiplier)
        gradient[: self._split] += self.mismatch
        gradient[self._with_cost] = self._slope
        kernels.accumulate(gradient, form.variable, self._weight, unknowns, form.equation)
        self._add_gradients(gradient, point.multiplier)
        self._diagonal = np.zeros(len(unknowns))
        self._diagonal[self._with_cost] = self._curvature
        if len(form.curved):
            row_curvature = np.abs(unknowns[form.equation[form.curved]]) * self._row_curvature
            self._diagonal += np.bincount(form.variable[form.curved], row_curvature, len(unknowns))

    def errors(self, unknowns: Floats) -> tuple[float, float, float]:
        """The largest mismatch, the largest dual residual, and the mean size of the multipliers."""
        mismatch = kernels.largest(self.mismatch, self._is_multiplier)
        dual_scale = float(np.abs(unknowns[: self._split]) @ self._is_multiplier) / len(
            self._multiplier_cells
        )
        gradient = kernels.largest(self.gradient, self._gradient_scale)
        dual_scale = max(dual_scale, self.form.min_dual_scale)
        # The regularisations shrink with multipliers that are far below the mean cost slope.
        self._unit = min(100 * dual_scale, 1.0)
        return mismatch, gradient, dual_scale

    def rounding(self) -> Floats:
        """The mismatch that rounding alone may leave. Call it before `factorise`."""
        sizes = np.zeros(self._split)
        jacobian = self.matrix.diagonal[: self.form.nodes, 2:, :2]
        self.form.balances(sizes)[:] = np.abs(jacobian).max(axis=(1, 2))[:, None]
        return 16 * np.finfo(float).eps * sizes

    def factorise(self, weights: Floats, damping: float = 0.0, regularisation: float = 0.0) -> bool:
        """Factorise, adding curvature to the states until the inertia is that of a minimum.

        `damping` is a primal regularisation, which shortens the step in states and variables.
        `regularisation` is the dual one, which shortens the step in the multipliers.
        """
        form, cells = self.form, self._cells
        kernels.condense_limits(
            self.matrix.values, weights, self._ends, self._gradients, self._coupling
        )
        diagonal = self._diagonal + np.bincount(
            form.bounded, weights[self.limits :], len(self._diagonal)
        )
        self._inverse_hessian = self._movable / (
            diagonal + (_PRIMAL_REGULARISATION * self._unit + damping)
        )
        kernels.accumulate(
            cells, form.pair_cell, self._pair_weight, self._inverse_hessian, self._pair_variable
        )
        cells[self._fixed_cells] = _FIXED_CURVATURE
        cells[self._state_cells] += diagonal[self._state_slots] + damping
        dual_diagonal = cells[self._multiplier_cells]
        added, relative_shift = 0.0, 2e-15
        while added < 1e12:
            cells[self._multiplier_cells] = dual_diagonal * (1 + relative_shift) - (
                _EQUALITY_REGULARISATION / self._unit + regularisation
            )
            if self.matrix.factorise() == len(dual_diagonal):
                self.inertia_correction = added
                self._last_correction = added or self._last_correction
                return True
            first = max(self._last_correction / 3, 1e-8) if self._last_correction else 1e-4
            more, relative_shift = 7 * added or first, min(4 * relative_shift, 1e-12)
            self._add_curvature(more)
            added += more
        return False

    def _add_curvature(self, amount: float) -> None:
        """Add `amount` to the states' diagonal, and a graph Laplacian weighted by the Jacobian.

        Negative curvature comes from the edges of high admittance. A diagonal large enough to
        outweigh it alone would stop every state from moving.
        """
        self._cells[self._state_cells] += amount
        if not self.form.equations:
            return
        edges = self.form.equations.edges
        coupling = self.matrix.coupling[: edges.shape[1]]
        along_edges = (
            self._edge_regularisation * amount * np.abs(coupling[:, 2:, :2]).max(axis=(1, 2))
        )
        at_nodes = np.bincount(edges.ravel(), np.tile(along_edges, 2), self.matrix.size)
        for state in range(2):
            coupling[:, state, state] -= along_edges
            self.matrix.diagonal[:, state, state] += at_nodes

    def regularisation(self) -> Floats:
        """By inequality: one over the largest barrier weight that the factorisation can bear."""
        kernels.limit_regularisation(
            self._regularisation, self._gradients, _LIMIT_REGULARISATION, _GRADIENT_REGULARISATION
        )
        return self._regularisation / self._unit

    def step(self, shifts: Floats, accuracy: float) -> tuple[Floats, Floats]:
        """The Newton step dx in the unknowns, and the change G dx of each inequality."""
        form, matrix = self.form, self.matrix
        residual = self.gradient.copy()
        self._add_gradients(residual, shifts)
        residual[self._fixed] = 0.0
        right = residual[: self._split].copy()
        kernels.accumulate(
            right, form.equation, self._weight, -self._inverse_hessian * residual, form.variable
        )
        found = matrix.solve(right)
        if accuracy < np.inf:
            self._refine(found, right, accuracy)
        found[self._fixed] = 0.0
        kernels.accumulate(residual, form.variable, self._weight, -found, form.equation)
        residual *= self._inverse_hessian
        residual[: self._split] = found
        step, constraint_change = -residual, np.empty(len(shifts))
        kernels.along_gradients(
            constraint_change, step, self._ends, self._gradients, form.bounded, form.sign
        )
        return step, constraint_change

    def _refine(self, found: Floats, right: Floats, accuracy: float) -> None:
        """Iterative refinement of `found`, in place, while each pass halves the residual."""
        last_error = np.inf
        for _ in range(5):
            remainder = right - self.matrix.multiply(found)
            error = kernels.largest(remainder, self._ones)
            if not accuracy < error < last_error / 2:
                break
            found += self.matrix.solve(remainder)
            last_error = error

    def _add_gradients(self, total: Floats, amounts: Floats) -> None:
        form = self.form
        kernels.add_gradients(total, amounts, self._ends, self._gradients, form.bounded, form.sign)

    def _pair_weights(self) -> Floats:
        first, second = self.form.pair_entries
        return -self._weight[first] * self._weight[second]
