"""One attempt of the interior-point method: follow the central path until the gap closes.

Each inequality c(x) <= 0 has a slack s and a multiplier z. An iteration takes a Newton step on

    grad f + A' y + G' z = 0,    h(x) = 0,    c(x) + s = 0,    s z = sigma mu

where A and G are the Jacobians of h and c, the duality gap is s'z, mu is the mean of s z, and sigma
is the centring parameter. Primal and dual step lengths follow the fraction-to-boundary rule.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from kronflow.model.types import Floats
from kronflow.solvers.engines import kernels
from kronflow.solvers.engines.newton_system import NewtonSystem, Point
from kronflow.solvers.engines.polishing import polish
from kronflow.solvers.engines.programme import Iteration

_POLISH_GAP = 1e-8
"""The duality gap, relative to the cost, at which polishing is first tried."""
_SMALLEST_GAP = 1e-12


@dataclass(frozen=True)
class Strategy:
    """The parameters of one attempt."""

    uses_predictor: bool
    """Whether sigma comes from Mehrotra's predictor. Otherwise it is fixed."""
    initial_mu: float
    """The product of each slack and its multiplier at the start."""
    stall_limit: int
    """The number of iterations without progress after which the attempt is abandoned."""
    regularisation: float
    """The dual regularisation of the equalities, in proportion to mu.

    Without it, balances that the bounds do not yet allow drive the multipliers up and the step
    lengths to zero.
    """
    edge_regularisation: float = 2.0
    """In an inertia correction: the curvature added along edges, per unit added at the nodes."""


@dataclass(eq=False, slots=True)
class _Direction:
    unknowns: Floats
    slack: Floats
    multiplier: Floats
    max_primal: float
    max_dual: float
    """The step lengths at which the first slack and the first multiplier reach zero."""

    def lengths(self, share: float = 1.0) -> tuple[float, float]:
        return min(share * self.max_primal, 1.0), min(share * self.max_dual, 1.0)


class CentralPath:
    """The iterations of one attempt.

    If limits may be exceeded at a penalty, each limit gains an inequality excess >= 0, listed after
    all the others. Its slack is the excess, and its multiplier is the penalty less the limit's own
    multiplier.
    """

    infeasibility: float
    limit_error: float
    dual_error: float
    gap: float
    dual_scale: float
    cost_magnitude: float
    on_saddle = is_polished = False

    def __init__(
        self, system: NewtonSystem, strategy: Strategy, progress: Callable[[Iteration], None] | None
    ) -> None:
        self.system, self.strategy, form = system, strategy, system.form
        unknowns = form.start.copy()
        form.balances(unknowns)[:, 0] = 1.0
        system.evaluate(unknowns)
        slack = -system.values
        if form.equations:
            slack[: system.limits] = np.maximum(slack[: system.limits], form.equations.limit_scale)
        multiplier, self.penalty = strategy.initial_mu / slack, form.excess_price
        if self.penalty:
            limits = slice(system.limits)
            multiplier[limits] = np.minimum(multiplier[limits], self.penalty / 2)
            excess = np.maximum(system.values[limits], 0) + strategy.initial_mu / self.penalty
            slack = np.append(slack, excess)
            multiplier = np.append(multiplier, self.penalty - multiplier[limits])
        self.point = Point(unknowns, slack, multiplier)
        system.begin(strategy.edge_regularisation)
        self.history: list[Iteration] = []
        self.progress, self.cost = progress, np.inf
        self.saddle_iterations = 0
        """The number of iterations that met negative curvature."""
        self.damping, self.step_length, self.last_infeasibility = 0.0, 0.0, np.inf
        self.count, self.zeros = max(len(slack), 1), np.zeros(len(slack))
        self.inverse_slack, self.weights = np.empty((2, system.count))

    def follow(self, most_iterations: int) -> bool:
        """Iterate until convergence, which returns True, or until progress stops."""
        system, point = self.system, self.point
        wanted_gap, fallback = _POLISH_GAP, None
        self.best_infeasibility = self.best_gap = self.best_cost = np.inf
        self.stalled_for = 0.0
        for _ in range(most_iterations):
            self._measure()
            self._record()
            size = max(self.cost_magnitude, (1e-2 + 1e-4 * self.count) * system.form.min_dual_scale)
            if self.dual_error < 1e-5 and self.gap < wanted_gap * size and self._is_feasible():
                if polished := polish(system, point):
                    self.point, self.is_polished = polished, True
                    self.infeasibility, self.gap = np.abs(system.mismatch).max(), 0.0
                    self._record()
                    return True
                system.evaluate(point.unknowns)
                self._measure()
                fallback = point.copy() if self.infeasibility < 1e-8 else fallback
                wanted_gap = min(wanted_gap, self.gap / size) / 30
                if wanted_gap < _SMALLEST_GAP and fallback:
                    break
            if self._has_stalled() or not self._advance(0.1 * wanted_gap * size / self.count):
                break
        if fallback:  # Optimal within the tolerances, but not exactly on its active bounds.
            fallback.multiplier[fallback.multiplier < fallback.slack * self.dual_scale] = 0.0
            self.point = fallback
        return fallback is not None

    def _is_feasible(self) -> bool:
        """Within 1e-6, plus the rounding error beside a branch of nearly zero impedance."""
        if self.infeasibility < 1e-6:
            return True
        return self.limit_error < 1e-6 and self.system.excess_mismatch() < 1e-6

    def _has_stalled(self) -> bool:
        """Whether infeasibility, gap and cost have all failed to improve for too long."""
        self.stalled_for += 0.4 if self.on_saddle and self.dual_scale < 30 else 1.0
        if self.infeasibility < 0.6 * self.best_infeasibility:
            self.best_infeasibility, self.stalled_for = self.infeasibility, 0
        if self.gap < 0.6 * self.best_gap:
            self.best_gap, self.stalled_for = self.gap, 0
        descends = self.on_saddle and self.cost < self.best_cost - 1e-7 * abs(self.cost)
        if descends and self.infeasibility < 1e-2:
            self.best_cost, self.stalled_for = self.cost, 0
        finite = self.infeasibility + self.gap < np.inf and self.dual_scale < 1e10
        # Multipliers far above the costs, with no progress, suggest that the limits conflict.
        conflicting = (
            self.dual_scale > 30 and self.system.form.equations and self.infeasibility > 1e-5
        )
        return not finite or self.stalled_for > self.strategy.stall_limit // (
            4 if conflicting else 1
        )

    def _measure(self) -> None:
        """Linearise at the present point, and find its primal, dual and complementarity errors."""
        system, point = self.system, self.point
        system.linearise(point)
        self.error = system.values + point.slack[: system.count]
        self.cost_magnitude = system.cost_magnitude
        if self.penalty:
            self.error[: system.limits] -= point.slack[system.count :]
            self.cost_magnitude += self.penalty * float(point.slack[system.count :].sum())
        self.gap = float(point.slack.dot(point.multiplier))
        self.limit_error = kernels.largest(self.error, system.error_scale) / 100
        mismatch, dual_error, self.dual_scale = system.errors(point.unknowns)
        self.infeasibility = max(mismatch, self.limit_error)
        self.dual_error = dual_error / self.dual_scale

    def _record(self) -> None:
        form, unknowns = self.system.form, self.point.unknowns
        unit = form.cost_unit
        self.cost = self.system.cost * unit
        if self.penalty:
            excess = np.maximum(self.system.values[: self.system.limits], 0)
            self.cost += unit * self.penalty * float(excess.sum())
        iteration = Iteration(
            self.cost,
            float(self.infeasibility * form.base),
            self.gap * unit,
            float(unknowns[form.price_slots].dot(form.price_weights)),
            float(self.system.mismatch.dot(form.surplus_weights)),
        )
        self.history.append(iteration)
        if self.progress:
            self.progress(iteration)

    def _advance(self, min_mu: float) -> bool:
        """Take one step. False if the KKT matrix cannot be factorised."""
        system, point, form = self.system, self.point, self.system.form
        self.regularisation = system.regularisation()
        if self.penalty:
            self.excess_regularisation = (
                point.slack[system.count :] / point.multiplier[system.count :]
            )
            self.regularisation[: system.limits] += self.excess_regularisation
        kernels.barrier_weights(
            self.weights, self.inverse_slack, point.slack, point.multiplier, self.regularisation
        )
        mu = self.gap / self.count
        self._adapt_damping(mu)
        if not system.factorise(
            self.weights, self.damping, self.strategy.regularisation * min(mu, 1.0)
        ):
            return False
        # Near the end, rounding alone can spoil the inertia.
        self.on_saddle = bool(form.equations and system.inertia_correction and mu > 30 * min_mu)
        self.saddle_iterations += self.on_saddle
        direction = self._choose_direction(mu, min_mu)
        primal, dual = direction.lengths(min(max(0.99, 1 - mu), 0.999))
        if form.equations:
            primal = min(primal, form.equations.longest_step(form.states(direction.unknowns)))
        self.step_length = primal
        kernels.move_unknowns(point.unknowns, direction.unknowns, form.is_multiplier, primal, dual)
        point.slack += primal * direction.slack
        point.multiplier += dual * direction.multiplier
        system.evaluate(point.unknowns)
        slack = point.slack[: system.limits]
        np.maximum(slack, -system.values[: system.limits], out=slack)
        return True

    def _adapt_damping(self, mu: float) -> None:
        """Damp the step when infeasibility grows near the optimum.

        Where the optimum is not unique, long steps gain no cost and keep disturbing the balances.
        """
        expected = max(2 * (1 - self.step_length), 0.5) * self.last_infeasibility
        worsened = self.infeasibility > max(expected, 1e-7)
        if worsened and mu < 1e-7 * self.dual_scale and self.system.form.equations:
            self.damping = min(
                max(10 * self.damping, 1e-7 * self.dual_scale), 1e-3 * self.dual_scale
            )
        else:
            self.damping /= 2
        self.last_infeasibility = self.infeasibility

    def _choose_direction(self, mu: float, min_mu: float) -> _Direction:
        """Mehrotra's predictor-corrector direction, or a plain centred one."""
        point = self.point
        self.accuracy = 1e-4 * min(max(self.infeasibility, 1e-8), 1e-2)
        if self.on_saddle:  # Keep mu up, or the slacks become too small to leave the saddle.
            nearly_converged = (
                self.infeasibility < 1e-3 and self.dual_error < 1e-3 and self.step_length > 0.9
            )
            kept = 0.6 if nearly_converged else 0.8 if mu > 1e-2 else 1.0
            min_mu = max(min_mu, kept * mu)
        if not self.strategy.uses_predictor:
            return self._centred(max(0.15 * mu, min_mu), self.zeros)
        affine = self._direction(self.zeros, np.inf)
        primal, dual = affine.lengths()
        second_order = np.empty(len(point.slack))
        pairs = point.slack, point.multiplier, affine.slack, affine.multiplier
        gap = kernels.gap_after(second_order, *pairs, primal, dual)
        sigma = min(max((gap / self.gap) ** 2, 0.01), 1.0) if self.gap else 0.0
        target = max(sigma * mu, min_mu)
        direction = self._centred(target, second_order)
        # Drop the corrector's second-order term if it has shortened the step too much.
        if min(direction.lengths()) > 0.5 * min(primal, dual):
            return direction
        return self._centred(target, self.zeros)

    def _centred(self, target: float, second_order: Floats) -> _Direction:
        """The direction to s z = target, with Gondzio's centrality corrections if it is short."""
        point = self.point
        targets = target - second_order
        direction = self._direction(targets, self.accuracy)
        for _ in range(2):
            primal, dual = direction.lengths()
            if min(primal, dual) > 0.5:
                break
            pairs = point.slack, point.multiplier, direction.slack, direction.multiplier
            longer = min(1.5 * primal + 0.15, 1.0), min(1.5 * dual + 0.15, 1.0)
            kernels.recentre(targets, *pairs, *longer, target)
            corrected = self._direction(targets, self.accuracy)
            if prod(corrected.lengths()) < 1.05 * primal * dual:
                break
            direction = corrected
        return direction

    def _direction(self, target: Floats, accuracy: float) -> _Direction:
        """The Newton direction to s z = target, solved to this accuracy."""
        point, system, error = self.point, self.system, self.error
        if self.penalty:
            excess = point.slack[system.count :]
            excess_multiplier = point.multiplier[system.count :]
            excess_change, error = target[system.count :] / excess_multiplier - excess, error.copy()
            error[: system.limits] -= excess_change
        multiplier = np.empty(system.count)
        kernels.multiplier_shifts(
            multiplier, target, point.slack, point.multiplier, error, self.inverse_slack
        )
        step, slack = system.step(multiplier, accuracy)
        kernels.recover_step(slack, multiplier, error, self.weights, self.regularisation)
        if self.penalty:
            dz = multiplier[: system.limits]
            slack = np.append(slack, excess_change + self.excess_regularisation * dz)
            multiplier = np.append(multiplier, -dz)
        longest = kernels.max_steps(point.slack, point.multiplier, slack, multiplier)
        return _Direction(step, slack, multiplier, *longest)
