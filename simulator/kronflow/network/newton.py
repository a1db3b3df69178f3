"""Method `newton` on a network: sequential quadratic programming (SQP) in the units' outputs.

Every iterate is a solved AC power flow, and the QP has the reduced Hessian of losses and flows
there. A step is accepted if it lowers the l1 merit function: the cost, plus the weighted imbalance
and overloads. Otherwise it gets a second-order correction, then a backtracking line search, and
later steps are damped.

Limits that cannot be met are relaxed at a penalty (elastic mode). If an overload remains at the
largest penalty, the loop ends at the dispatch with the least overload.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kronflow.grid.flow_limits import FlowLimits
from kronflow.grid.island import Island
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.progress import Round
from kronflow.model.types import Floats
from kronflow.network.local_model import NetworkModel
from kronflow.network.state import End, IslandOutcome, Iterate
from kronflow.solvers.merit_order import Segments
from kronflow.solvers.newton_step import Step, Subproblem

BALANCED_MW = 1e-6
_PRICE_TOLERANCE = 1e-7
_FIRST_PENALTY, _LAST_PENALTY = 1e2, 1e6
"""The penalty on a MW of overload, in multiples of the typical incremental cost."""
_SECOND_ORDER_CORRECTIONS = 2
_DEFAULT_ITERATIONS = 200


def loop(
    settings: Settings, island: Island, fleet: Fleet, limits: FlowLimits, start: Iterate
) -> IslandOutcome:
    return newton_loop(island, fleet, limits, start, settings.max_rounds)


def newton_loop(
    island: Island, fleet: Fleet, limits: FlowLimits, start: Iterate, max_rounds: int | None = None
) -> IslandOutcome:
    """From a solved flow with outputs within their limits, to a local optimum."""
    if len(start.limit_prices) != len(limits):
        start = replace(start, limit_prices=np.zeros(len(limits)))
    return _Sqp(island, fleet, limits, start).run(max_rounds or _DEFAULT_ITERATIONS)


def price_scale(fleet: Fleet, p_mw: Floats) -> float:
    """A typical incremental cost, which sets the scale of multipliers and penalties."""
    return float(np.abs(fleet.costs.slope(p_mw)).mean()) or 1.0


def overload_tolerance(limits: FlowLimits) -> Floats:
    return 1e-7 + 1e-8 * np.abs(limits.limit)


class _Sqp:
    def __init__(self, island: Island, fleet: Fleet, limits: FlowLimits, start: Iterate) -> None:
        self.island, self.fleet, self.limits, self.point = island, fleet, limits, start
        self.segments = Segments.of(fleet)
        self.price_scale = price_scale(fleet, start.p_mw)
        self.penalty = _FIRST_PENALTY * self.price_scale
        self.damping = 0.0
        self.balance_weight, self.limit_weights = 0.0, np.zeros(len(limits))
        self.cost, self.excess = fleet.cost(start.p_mw), limits.excess(start.flow.v)
        self.tolerance = overload_tolerance(limits)
        self.flow_error_mw = max(1e-8, float(island.circuit.tolerance_mva.max()) / 4)

    def run(self, max_rounds: int) -> IslandOutcome:
        rounds: list[Round] = []
        end: End = "not_converged"
        elastic, model = False, None
        while len(rounds) < max_rounds:
            model = NetworkModel(self.island, self.limits, self.point, self.excess, model)
            problem = Subproblem(self.fleet, self.segments, self.point.p_mw, model, self.damping)
            step = problem.solve(self.penalty, self.price_scale, elastic)
            if step is None:
                self.damping = max(10 * self.damping, 1e-6 * self.penalty)
                rounds.append(self._record(model))
                continue
            elastic = step.elastic
            prices = model.by_limit(step.row_prices)
            self.point = replace(self.point, balance_price=step.balance_price, limit_prices=prices)
            rounds.append(self._record(model))
            if self._is_stationary(step, model) or not self._line_search(step, model, problem):
                end = self._how_it_ended(step)
                if end != "overloaded" or self.penalty >= _LAST_PENALTY * self.price_scale:
                    break
                self.penalty *= 100
                self.damping *= 100
                end = "not_converged"
        return IslandOutcome(self.island, self.limits, self.point, end, tuple(rounds))

    def _record(self, model: NetworkModel) -> Round:
        point, slack = self.point, self.island.slack_unit
        price = point.balance_price * model.delivery[slack]
        price -= point.limit_prices @ model.by_limit(model.rows[:, slack])
        flow, factors = point.flow, model.delivery[slack] / model.delivery
        return Round(
            float(price), self.cost, flow.loss_mw, -flow.imbalance_mw, None, point.p_mw, factors
        )

    def _is_stationary(self, step: Step, model: NetworkModel) -> bool:
        """Whether the step would neither lower the cost nor reduce a violation."""
        if np.abs(step.move_mw).max() < 1e-12:
            return True
        raising = step.elastic and self.penalty < _LAST_PENALTY * self.price_scale
        if abs(model.delivery @ step.move_mw) > BALANCED_MW / 2 and not raising:
            return False
        if step.elastic:
            over = float(np.maximum(self.excess, 0).sum())
            gain = (
                self.penalty * (over - self._predicted_excess(step, model).sum()) - step.cost_change
            )
            last = self.penalty >= _LAST_PENALTY * self.price_scale
            return abs(gain) <= (1e-4 if last else 1e-2) * self.penalty * over
        active = self.point.limit_prices > 0
        if (np.where(active, np.abs(self.excess), self.excess) > self.tolerance).any():
            return False
        flat = abs(step.cost_change) <= self._noise()
        return step.price_error <= _PRICE_TOLERANCE * self.price_scale and (
            flat or np.abs(step.move_mw).max() < 1e-4
        )

    def _how_it_ended(self, step: Step) -> End:
        if abs(self.point.flow.imbalance_mw) > BALANCED_MW:
            stuck = np.abs(step.move_mw).max() <= BALANCED_MW
            return "unbalanced" if stuck else "overloaded" if step.elastic else "not_converged"
        if (self.excess > self.tolerance).any():
            return "overloaded"
        return "optimal" if step.price_error <= 1e-5 * self.price_scale else "not_converged"

    def _noise(self) -> float:
        """Changes of cost below this are lost in the power flow's own tolerance."""
        return 1e-13 * abs(self.cost) + 1e-7 * self.price_scale

    def _predicted_excess(self, step: Step, model: NetworkModel) -> Floats:
        """Each limit's overload after the step, to first order."""
        left = np.zeros(len(self.limits))
        np.maximum.at(left, model.row_limit, model.rows @ step.move_mw - model.margin)
        return left

    def _merit(self, cost: float, imbalance_mw: float, excess: Floats) -> float:
        overloads = float(self.limit_weights @ np.maximum(excess, 0))
        return cost + self.balance_weight * abs(imbalance_mw) + overloads

    def _update_merit_weights(self, step: Step) -> None:
        """Powell's rule: each weight is a little above its multiplier, and falls only slowly."""
        wanted = 1.2 * abs(step.balance_price) + 1e-3 * self.price_scale
        self.balance_weight = max(wanted, (self.balance_weight + wanted) / 2)
        needed = 1.2 * self.point.limit_prices
        needed[self.excess > self.tolerance] += 1e-3 * self.price_scale
        weights = np.maximum(needed, (self.limit_weights + needed) / 2)
        self.limit_weights = np.minimum(weights, self.penalty)

    def _line_search(self, step: Step, model: NetworkModel, problem: Subproblem) -> bool:
        """Take the longest part of the step that lowers the merit function. False if none does."""
        self._update_merit_weights(step)
        point, move = self.point, step.move_mw
        before = self._merit(self.cost, point.flow.imbalance_mw, self.excess)
        imbalance_mw = model.shortfall_mw - float(model.delivery @ move)
        predicted_excess = self._predicted_excess(step, model)
        expected = before - self._merit(
            self.cost + step.cost_change, imbalance_mw, predicted_excess
        )
        noise = self._noise() + self.flow_error_mw * (
            self.balance_weight + point.limit_prices.sum()
        )
        length, correction = 1.0, np.zeros(len(move))
        while length > 1e-5:
            wanted = before - 0.05 * length * max(expected, 0) + noise
            trial = self._try(length * move + length**2 * correction)
            for _ in range(_SECOND_ORDER_CORRECTIONS if length == 1 else 0):
                if trial is None or trial.merit <= wanted:
                    break
                model.correct_for(move + correction, trial.point.flow)
                corrected = problem.solve(self.penalty, self.price_scale, step.elastic)
                better = None if corrected is None else self._try(corrected.move_mw)
                if corrected is None or better is None or better.merit >= trial.merit:
                    break
                trial, correction = better, corrected.move_mw - move
            if trial is not None and trial.merit <= wanted:
                self.point, self.cost, self.excess = trial.point, trial.cost, trial.excess
                if length < 1:
                    self.damping += max(expected, 0) / float(move @ move) / length / 2
                elif before - trial.merit > 0.3 * expected - noise:
                    self.damping /= 5
                return True
            length /= 3
        return False

    def _try(self, move_mw: Floats) -> _Trial | None:
        low, high = self.fleet.p_min_mw, self.fleet.p_max_mw
        p_mw = self.point.p_mw + move_mw
        p_mw = np.where(p_mw > high - 1e-9, high, np.where(p_mw < low + 1e-9, low, p_mw))
        flow = self.island.flow(p_mw, self.point.flow, most_factorisations=7)
        if flow is None:
            return None
        cost, excess = self.fleet.cost(p_mw), self.limits.excess(flow.v)
        merit = self._merit(cost, flow.imbalance_mw, excess)
        return _Trial(replace(self.point, p_mw=p_mw, flow=flow), cost, excess, merit)


@dataclass(frozen=True, eq=False)
class _Trial:
    point: Iterate
    cost: float
    excess: Floats
    merit: float
