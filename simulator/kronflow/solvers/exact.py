"""Method `exact`: the optimum of a fleet with convex costs, with or without a loss formula.

Without losses, or with linear ones, it is read off the sorted breakpoints. With a quadratic
formula, Newton steps on the optimality conditions follow, each a small QP in the segments that
are off their limits or would gain by leaving them. Every iterate is balanced, so the cost itself is
the merit function.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.errors import ConvergenceError
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import Settings
from kronflow.model.problem import Problem, Solution
from kronflow.model.progress import Round
from kronflow.model.types import Bools, Floats, Ints
from kronflow.solvers.capacity import balance_toward, balance_within, require_reachable
from kronflow.solvers.engines.active_set import minimise
from kronflow.solvers.engines.cholesky import is_definite
from kronflow.solvers.engines.pivoting import block_pivots
from kronflow.solvers.merit_order import MeritOrder, Segments
from kronflow.solvers.optimality import round_at, stationary_solution


def solve(problem: Problem, settings: Settings, near: Solution | None = None) -> Solution:
    """`near` is the answer to a problem much like this one."""
    fleet, loss = problem.fleet, problem.loss
    ends = require_reachable(problem)
    segments = Segments.of(fleet)
    if loss is None:
        fill, price = MeritOrder(segments).clear(problem.demand_mw - fleet.p_min_mw.sum())
        p_mw = segments.outputs(fill)
    elif not loss.b.any() and (loss.b0 < 1).all():
        p_mw, price = _with_linear_loss(problem, segments, fleet.p_min_mw)
    else:
        return _FeasibleSqp(problem, loss, segments, ends).run(settings.max_rounds or 300, near)
    p_mw = np.minimum(p_mw, fleet.p_max_mw)
    last = round_at(problem, p_mw, price)
    return Solution(p_mw, price, "optimal", (last,), last.cost)


def breakpoints(fleet: Fleet) -> tuple[Floats, Floats, Floats]:
    """Demands, lambdas and outputs (a row each) at every corner of the lossless cost curve.

    Between rows, lambda and the outputs are linear in the demand, unless a cost is cubic. Where
    lambda jumps, a demand appears twice.
    """
    segments = Segments.of(fleet)
    order = MeritOrder(segments)
    first = np.flatnonzero(~order.after)
    states = np.column_stack([first, first + 1]).ravel()
    outputs = np.minimum([segments.outputs(fill) for fill in order.fills(states)], fleet.p_max_mw)
    demands, lambdas = outputs.sum(axis=1), order.prices[states]
    new = np.append(True, (np.diff(demands) > 0) | (np.diff(lambdas) > 0))
    return demands[new], lambdas[new], outputs[new]


def _with_linear_loss(problem: Problem, segments: Segments, at_mw: Floats) -> tuple[Floats, float]:
    """The optimum with the loss replaced by its tangent at these outputs."""
    assert problem.loss is not None
    delivery = 1 - problem.loss.incremental(at_mw)
    delivery = np.where(delivery > 0, delivery, 1e-3)
    total = delivery @ (at_mw - segments.base_mw) - problem.mismatch_mw(at_mw)
    weighted = segments.weighted(delivery)
    fill, price = MeritOrder(weighted).clear(float(total))
    fill = np.where(fill == weighted.width_mw, segments.width_mw, fill / delivery[segments.unit])
    return segments.outputs(fill), price


class _FeasibleSqp:
    """Sequential quadratic programming over balanced dispatches."""

    def __init__(
        self, problem: Problem, loss: LossFormula, segments: Segments, ends: tuple[Floats, Floats]
    ) -> None:
        self.problem, self.loss, self.segments, self.ends = problem, loss, segments, ends
        self.low, self.high = problem.fleet.p_min_mw, problem.fleet.p_max_mw

    def run(self, max_rounds: int, near: Solution | None) -> Solution:
        problem, segments = self.problem, self.segments
        p_mw, price = (self._balanced(near.p_mw), near.system_lambda) if near else self._start()
        rounds: list[Round] = []
        for _ in range(max_rounds):
            fill = segments.fill(p_mw)
            delivery = (1 - self.loss.incremental(p_mw))[segments.unit]
            marginal = segments.marginal(fill)
            can_rise, can_fall = fill < segments.width_mw - 1e-10, fill > 1e-10
            price = _fitting_price(marginal, delivery, can_rise & can_fall, price)
            rounds.append(round_at(problem, p_mw, price))
            reduced = marginal - price * delivery
            kkt_error = np.maximum(-reduced * can_rise, reduced * can_fall)
            tolerance = 1e-12 * max(abs(price), np.abs(marginal[can_fall]).max(initial=0), 1e-3)
            active = np.flatnonzero((kkt_error > tolerance) | (can_rise & can_fall))
            if kkt_error.max() > tolerance:
                step, price = self._newton_step(fill, delivery, reduced, price, active)
                moved = self._line_search(p_mw, step, price, 1.0)
                if moved is None:
                    break
                # Rounding may keep the conditions from holding to the last digit.
                if np.abs(moved - p_mw).max() > 1e-10 or kkt_error.max() > 1e4 * tolerance:
                    p_mw = moved
                    continue
            solution = stationary_solution(problem, p_mw, rounds)
            if solution.status == "optimal":
                return solution
            free = np.flatnonzero(can_rise & can_fall)
            moved = self._leave_saddle(p_mw, fill, delivery, price, free)
            if moved is None:
                return solution
            p_mw = moved
        raise ConvergenceError(
            f"Method exact did not converge in {len(rounds)} iterations. Check the loss formula's "
            "scale: where the incremental loss reaches 1, lambda has no finite value.",
            rounds=rounds,
        )

    def _start(self) -> tuple[Floats, float]:
        """The cheaper of two guesses: losses as at no output, and as at an even loading."""
        even = self._balanced(np.clip(0.0, self.low, self.high))
        guesses = [
            _with_linear_loss(self.problem, self.segments, at)
            for at in (even, np.clip(0.0, self.low, self.high))
        ]
        balanced = [(self._balanced(p_mw), price) for p_mw, price in guesses]
        balanced.append((even, guesses[0][1]))
        return min(balanced, key=lambda guess: self.problem.fleet.cost(guess[0]))

    def _balanced(self, p_mw: Floats) -> Floats:
        p_mw = np.clip(p_mw, self.low, self.high)
        low, high = self.low, self.high
        if len(self.segments.unit) > len(p_mw):  # a unit on a kink stays there
            fill, width = self.segments.fill(p_mw), self.segments.width_mw
            low = np.minimum(self.segments.outputs(width * (fill > width - 1e-10)), p_mw)
            high = np.clip(self.segments.outputs(width * (fill > 1e-10)), p_mw, high)
        balanced = balance_within(self.problem, p_mw, low, high)
        if balanced is None:
            balanced = balance_within(self.problem, p_mw, self.low, self.high)
        end = self.ends[self.problem.mismatch_mw(p_mw) < 0]
        if balanced is None:
            balanced = balance_toward(self.problem, p_mw, end)
        return end if balanced is None else balanced

    def _hessian(self, fill: Floats, price: float, active: Ints) -> Floats:
        units = self.segments.unit[active]
        curvature = 2 * self.segments.c2 + 6 * self.segments.c3 * fill
        hessian = self.loss.b.take(units, axis=0).take(units, axis=1)
        hessian *= 2 * price
        hessian[np.diag_indices(len(units))] += curvature[active]
        return hessian

    def _newton_step(
        self, fill: Floats, delivery: Floats, reduced: Floats, price: float, active: Ints
    ) -> tuple[Floats, float]:
        """The change of each unit's output, and the new price."""
        hessian = self._hessian(fill, price, active)
        row, width = delivery[active], self.segments.width_mw
        # A little damping, which fades with the error, breaks ties and allows a singular B.
        damping = 1e-4 * np.abs(reduced[active]).max() / width[active].max()
        damping += 1e-9 * max(hessian.max(), -hessian.min())
        diagonal = np.diag_indices(len(active))
        hessian[diagonal] += damping / 2
        if not is_definite(hessian):
            hessian[diagonal] -= damping / 2
            hessian = _projected(hessian, row)
            hessian[diagonal] += damping / 2 - 1.001 * min(np.linalg.eigvalsh(hessian)[0], 0)
        hessian[diagonal] += damping / 2
        limits = row[None], np.append(-fill[active], 0.0), np.append((width - fill)[active], 0.0)
        step = block_pivots(hessian, reduced[active], *limits) or minimise(
            hessian, reduced[active], *limits, scale=hessian.max(), tolerance=1e-10, equalities=1
        )
        by_unit = np.bincount(self.segments.unit[active], step.x, len(self.low)).astype(float)
        return by_unit, price - float(step.row_prices[0])

    def _line_search(self, p_mw: Floats, step: Floats, price: float, rise: float) -> Floats | None:
        """The longest part of the step that lowers the cost, to within `rise` roundings."""
        costs = self.problem.fleet.costs
        before = costs.value(p_mw)
        noise = 1e-14 * np.abs(before).sum() + abs(price) * 1e-13 * (np.abs(p_mw).sum() + 1)
        for halvings in range(40):
            trial = p_mw + step / 2**halvings
            trial = np.where(trial > self.high - 1e-10, self.high, trial)
            trial = self._balanced(np.where(trial < self.low + 1e-10, self.low, trial))
            if (costs.value(trial) - before).sum() <= rise * noise:
                return trial
        return None

    def _leave_saddle(
        self, p_mw: Floats, fill: Floats, delivery: Floats, price: float, free: Ints
    ) -> Floats | None:
        """A cheaper dispatch along a direction of negative curvature, if there is one."""
        if len(free) < 2:
            return None
        hessian = _projected(self._hessian(fill, price, free), delivery[free])
        values, vectors = np.linalg.eigh(hessian)
        if values[0] >= -1e-9 * np.abs(values).max():
            return None
        step = vectors[:, 0] * self.segments.width_mw[free].max()
        by_unit = np.bincount(self.segments.unit[free], step, len(p_mw)).astype(float)
        return self._line_search(p_mw, by_unit, price, -100.0)


def _projected(hessian: Floats, row: Floats) -> Floats:
    """P H P, where P takes out the part of a move along `row`. That is a change of rank two."""
    normal = row / (np.linalg.norm(row) or 1.0)
    product = hessian @ normal
    product -= normal * (normal @ product) / 2
    return hessian - np.column_stack([normal, product]) @ np.array([product, normal])


def _fitting_price(marginal: Floats, delivery: Floats, free: Bools, otherwise: float) -> float:
    """The price that best fits the segments that are off their limits."""
    weight = delivery[free] @ delivery[free]
    return float(marginal[free] @ delivery[free] / weight) if weight > 0 else otherwise
