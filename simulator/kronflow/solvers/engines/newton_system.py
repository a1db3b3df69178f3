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
_EPSILON = float(np.finfo(float).eps)
_NO_DEMANDS = np.empty((0, 2))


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
        self._near, self._far = np.ascontiguousarray(form.edges[:, edge], dtype=np.uint32)
        self._coupling = (size + edge).astype(np.uint32)
        self._gradients = np.empty((0, 4))
        self._inequalities = self._near, self._far, form.bounded, form.sign
        self._cells = self.matrix.values.reshape(-1)
        split, is_multiplier = self._split, form.is_multiplier[: self._split]
        self._is_multiplier = is_multiplier.astype(float)
        self._multipliers = np.count_nonzero(is_multiplier)
        self._fixed = np.flatnonzero(~(form.movable[:split] | is_multiplier))
        self._movable = form.movable.astype(float)
        self._weight = form.weight.copy()
        self._pair_weight = self._pair_weights()
        self._pair_variable = form.variable[form.pair_entries[0]]
        self._regularisation = np.append(
            np.full(self.limits, _LIMIT_REGULARISATION),
            np.where(form.bounded < split, _BOUND_REGULARISATION, 1e-20),
        )
        self.count = len(self._regularisation)
        """The number of inequalities."""
        self.error_scale = np.ones(self.count)
        """By inequality: the factor that makes its error comparable with the others."""
        self.error_scale[: self.limits] = 1 / form.equations.limit_scale if form.equations else 1.0
        # A state's gradient is a multiplier times an admittance, so its tolerance is looser.
        self._gradient_scale = self._movable.copy()
        self._gradient_scale[:split] /= 100
        self._ones, self._right = np.ones(split), np.empty(split)
        self._entry_variable = form.variable.astype(np.intp)
        self._with_cost = form.with_cost + split
        self._cost_terms = np.empty((3, len(form.with_cost)))
        self._cost_ones = np.ones(len(form.with_cost))
        self._costs, self._slope, self._curvature = self._cost_terms
        self.values = np.empty(self.count)
        self._diagonal = np.zeros(len(form.movable))
        self._limit_values, self._bound_values = (
            self.values[: self.limits],
            self.values[self.limits :],
        )
        self._blocks = self.matrix.diagonal[: form.nodes], self.matrix.coupling[: form.given_edges]

    def begin(self, edge_regularisation: float) -> None:
        """Start a new attempt, forgetting the inertia corrections of the last."""
        self._unit, self._edge_regularisation = 1.0, edge_regularisation
        self.inertia_correction = self._last_correction = 0.0
        """What the last factorisation added to the curvature of the states."""

    def evaluate(self, unknowns: Floats) -> None:
        """Find `cost`, the `mismatch` of balances and rows, and the inequalities' `values`."""
        form = self.form
        kernels.curves(self._cost_terms, form.costs, unknowns, self._with_cost)
        self.cost = float(self._costs.dot(self._cost_ones))
        self.cost_magnitude = float(np.abs(self._costs).dot(form.cost_varies))
        self.mismatch, demands = form.constant.copy(), _NO_DEMANDS
        if form.equations:
            demands, self._limit_values[:] = form.equations.evaluate(form.states(unknowns))
        kernels.constraint_values(
            self.mismatch,
            self._bound_values,
            demands,
            unknowns,
            form.bounded,
            form.sign,
            form.bound,
        )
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
                form.balances(unknowns), point.multiplier[: self.limits], *self._blocks
            )
            matrix.multiply(unknowns[: self._split] * self._is_multiplier, gradient[: self._split])
        gradient[: self._split] += self.mismatch
        gradient[self._with_cost] = self._slope
        kernels.accumulate(gradient, form.variable, self._weight, unknowns, form.equation)
        kernels.add_gradients(gradient, point.multiplier, self._gradients, *self._inequalities)
        if len(form.curved):
            row_curvature = np.abs(unknowns[form.equation[form.curved]]) * self._row_curvature
            self._diagonal[:] = np.bincount(
                form.variable[form.curved], row_curvature, len(unknowns)
            )
            self._diagonal[self._with_cost] += self._curvature
        else:
            self._diagonal[self._with_cost] = self._curvature

    def errors(self, unknowns: Floats) -> tuple[float, float, float]:
        """The largest mismatch, the largest dual residual, and the mean size of the multipliers."""
        mismatch = kernels.largest(self.mismatch, self._is_multiplier)
        dual_scale = float(np.abs(unknowns[: self._split]).dot(self._is_multiplier))
        gradient = kernels.largest(self.gradient, self._gradient_scale)
        dual_scale = max(dual_scale / self._multipliers, self.form.min_dual_scale)
        # The regularisations shrink with multipliers that are far below the mean cost slope.
        self._unit = min(100 * dual_scale, 1.0)
        return mismatch, gradient, dual_scale

    def excess_mismatch(self) -> float:
        """The largest mismatch beyond what rounding alone may leave. Call it before `factorise`."""
        mismatch, diagonal = np.abs(self.mismatch), self._blocks[0]
        rounding = 16 * _EPSILON * _largest_slopes(diagonal)
        for balance in self.form.balances(mismatch).T:
            balance -= rounding
        return float(mismatch.max())

    def factorise(self, weights: Floats, damping: float = 0.0, regularisation: float = 0.0) -> bool:
        """Factorise, adding curvature to the states until the inertia is that of a minimum.

        `damping` is a primal regularisation, which shortens the step in states and variables.
        `regularisation` is the dual one, which shortens the step in the multipliers.
        """
        form, cells, diagonal = self.form, self._cells, self._diagonal + damping
        limits = self._gradients, self._near, self._far, self._coupling
        kernels.condense(cells, diagonal, weights, *limits, form.bounded)
        inverse = self._movable / (diagonal + _PRIMAL_REGULARISATION * self._unit)
        self._inverse_hessian = inverse
        self._elimination = (
            self._weight * inverse[self._entry_variable],
            form.equation,
            form.variable,
        )
        """By entry of a variable: the multiple of its row that is taken from the equality's."""
        kernels.accumulate(cells, form.pair_cell, self._pair_weight, inverse, self._pair_variable)
        diagonal[self._fixed] = _FIXED_CURVATURE
        shift = _EQUALITY_REGULARISATION / self._unit + regularisation
        added, relative_shift, shifted = 0.0, 2e-15, 0.0
        while added < 1e12:
            scale = 1 + (relative_shift - shifted)
            kernels.complete_diagonal(
                cells, diagonal, form.is_multiplier, self._split, scale, shift
            )
            if self.matrix.factorise() == self._multipliers:
                self.inertia_correction = added
                self._last_correction = added or self._last_correction
                return True
            first = max(self._last_correction / 3, 1e-8)
            if not self._last_correction:  # Far from the optimum, a small one is never enough.
                first = max(1e-4, 10 * regularisation)
            more, shift = 7 * added or first, 0.0
            shifted, relative_shift = relative_shift, min(4 * relative_shift, 1e-12)
            diagonal.fill(more)
            self._add_edge_curvature(more)
            added += more
        return False

    def _add_edge_curvature(self, amount: float) -> None:
        """Add a graph Laplacian, weighted by the Jacobian, to the curvature of the states.

        Negative curvature comes from the edges of high admittance. A diagonal large enough to
        outweigh it alone would stop every state from moving.
        """
        if not self.form.equations:
            return
        edges, coupling = self.form.equations.edges, self._blocks[1]
        along_edges = self._edge_regularisation * amount * _largest_slopes(coupling)
        at_nodes = np.bincount(edges.ravel(), np.tile(along_edges, 2), self.matrix.size)
        for state in range(2):
            coupling[:, state, state] -= along_edges
            self.matrix.diagonal[:, state, state] += at_nodes

    def regularisation(self) -> Floats:
        """By inequality: one over the largest barrier weight that the factorisation can bear."""
        found = self._regularisation / self._unit
        kernels.add_squared_gradients(found, self._gradients, _GRADIENT_REGULARISATION / self._unit)
        return found

    def step(self, shifts: Floats, accuracy: float) -> tuple[Floats, Floats]:
        """The Newton step dx in the unknowns, and the change G dx of each inequality."""
        residual = self.gradient.copy()
        kernels.add_gradients(residual, shifts, self._gradients, *self._inequalities)
        step, right = np.empty(len(residual)), self._right
        kernels.reduce_residual(right, step, residual, self._inverse_hessian, *self._elimination)
        right[self._fixed] = 0.0
        found = self.matrix.solve(right, step[: self._split])
        if accuracy < np.inf:
            self._refine(found, right, accuracy)
        found[self._fixed] = 0.0
        constraint_change = np.empty(self.count)
        kernels.expand_step(
            constraint_change, step, *self._elimination, self._gradients, *self._inequalities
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

    def _pair_weights(self) -> Floats:
        first, second = self.form.pair_entries
        return -self._weight[first] * self._weight[second]


def _largest_slopes(blocks: Floats) -> Floats:
    """By block: the largest magnitude among the derivatives of its balances by its states."""
    sizes: Floats = np.abs(blocks.reshape(-1, 16).T[[8, 9, 12, 13]], order="C").max(axis=0)
    return sizes
