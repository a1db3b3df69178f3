"""The classic methods on a network: power flow, loss model, dispatch, and repeat.

The slack bus takes up each mismatch, as in the textbooks. These loss models lack the true second
derivatives, so the outputs can oscillate between iterations. The loop then under-relaxes each move,
by Aitken's rule.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from kronflow.grid import sensitivity
from kronflow.grid.decoupled import Decoupled
from kronflow.grid.flow_limits import FlowLimits
from kronflow.grid.island import Island
from kronflow.grid.power_flow import Flow
from kronflow.losses.kron import kron_formula
from kronflow.model.errors import InfeasibleError
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.problem import Problem
from kronflow.model.progress import Round
from kronflow.model.types import Floats, Status
from kronflow.network.newton import BALANCED_MW
from kronflow.network.state import End, IslandOutcome, Iterate
from kronflow.solvers import exact
from kronflow.solvers.classic.cfs import ClosedForm

_CONVERGED_MW = 1e-5
_DEFAULT_ITERATIONS = 300
_MIN_DELIVERY_FACTOR = 1e-3


def classic_loop(
    method: str, settings: Settings, island: Island, fleet: Fleet, _: FlowLimits, start: Iterate
) -> IslandOutcome:
    return _Classic(method, settings, island, fleet).run(start)


cfs, icfs, kron = (partial(classic_loop, name) for name in ("cfs", "icfs", "kron"))


class _Classic:
    def __init__(self, method: str, settings: Settings, island: Island, fleet: Fleet) -> None:
        self.method, self.settings, self.island, self.fleet = method, settings, island, fleet
        decoupled = settings.decoupled and method != "kron"
        self.decoupled = Decoupled(island.equations) if decoupled else None
        self.factors_of = sensitivity.decoupled_delivery if decoupled else sensitivity.delivery
        self.delivery = np.ones(len(fleet))
        """One over the penalty factors of the latest iteration."""
        self.closed_form = ClosedForm(fleet)
        self.propose: Callable[[Floats, Flow], tuple[Floats, float]] = {
            "cfs": self._by_penalty_factors,
            "icfs": self._by_corrected_lambda,
            "kron": self._by_kron,
        }[method]

    def run(self, start: Iterate) -> IslandOutcome:
        island = self.island
        p_mw, price = start.p_mw, start.balance_price
        flow: Flow | None = start.flow
        rounds: list[Round] = []
        end: End = "not_converged"
        last_flow, last_move, relaxation = start.flow, np.zeros(len(p_mw)), 1.0
        if (start.flow.share != island.single_slack()).any():
            p_mw, flow = self._with_single_slack(start)
        while flow is not None and len(rounds) < (self.settings.max_rounds or _DEFAULT_ITERATIONS):
            last_flow = flow
            target_mw, price = self.propose(p_mw, flow)
            totals = price, self.fleet.cost(p_mw), flow.loss_mw, -flow.imbalance_mw
            rounds.append(Round(*totals, None, p_mw, 1 / self.delivery))
            move = target_mw - p_mw
            if np.abs(move).max() <= _CONVERGED_MW:
                if abs(flow.imbalance_mw) <= BALANCED_MW and (relaxation == 1 or not move.any()):
                    end = "optimal"
                    break
                if not move.any():
                    end = "unbalanced"
                    break
                relaxation = 1.0  # A damped move would leave units just off their limits.
            elif (change := move - last_move) @ last_move < 0:
                relaxation = min(-relaxation * float(change @ last_move / (change @ change)), 1.0)
            else:
                relaxation = min(1.5 * relaxation, 1.0)
            last_move = move
            p_mw, flow, relaxation = self._advance(p_mw, target_mw, flow, relaxation)
        point = Iterate(p_mw, last_flow, price, np.zeros(0))
        return IslandOutcome(
            island, island.limits.none(), point, end, tuple(rounds), self._status()
        )

    def _status(self) -> Status:
        exact_factors = self.method != "kron" and self.decoupled is None
        return "locally_optimal" if exact_factors and not self.closed_form.is_fitted else "feasible"

    def _with_single_slack(self, start: Iterate) -> tuple[Floats, Flow | None]:
        """Give the units the shared imbalance of the start, and the rest to the slack bus."""
        span = self.fleet.p_max_mw - self.fleet.p_min_mw
        p_mw = start.p_mw + start.flow.imbalance_mw * span / (span.sum() or 1.0)
        guess = Flow.guess(self.island.equations, start.flow.v, self.island.single_slack())
        return p_mw, self._flow(p_mw, guess)

    def _advance(
        self, p_mw: Floats, target_mw: Floats, flow: Flow, relaxation: float
    ) -> tuple[Floats, Flow | None, float]:
        while relaxation > 1e-6:
            trial_mw = target_mw if relaxation == 1 else p_mw + relaxation * (target_mw - p_mw)
            if (reached := self._flow(trial_mw, flow)) is not None:
                return trial_mw, reached, relaxation
            relaxation /= 3
        return p_mw, None, relaxation

    def _flow(self, p_mw: Floats, start: Flow) -> Flow | None:
        if self.decoupled is None:
            return self.island.flow(p_mw, start)
        return self.decoupled.solve(
            start.under(self.island.dependent_mva), self.island.net_injection(p_mw)
        )

    def _by_penalty_factors(self, p_mw: Floats, flow: Flow) -> tuple[Floats, float]:
        self.delivery = np.maximum(
            self.factors_of(flow)[self.island.unit_node], _MIN_DELIVERY_FACTOR
        )
        total_mw = float(self.delivery @ p_mw) + flow.imbalance_mw
        return self.closed_form.clear(self.delivery, total_mw)

    def _by_corrected_lambda(self, p_mw: Floats, flow: Flow) -> tuple[Floats, float]:
        """Equation 28: correct lambda by the power flow's mismatch at the closed form's outputs."""
        target_mw, price = self._by_penalty_factors(p_mw, flow)
        demand_mw = self.island.demand_mw
        if np.abs(target_mw - p_mw).max() <= _CONVERGED_MW or demand_mw <= 0:
            return target_mw, price
        if (tried := self._flow(target_mw, flow)) is None:
            return target_mw, price
        price *= 1 + self.settings.sigma * tried.imbalance_mw / demand_mw
        return self.closed_form.outputs(price, self.delivery, target_mw), price

    def _by_kron(self, p_mw: Floats, flow: Flow) -> tuple[Floats, float]:
        island = self.island
        flowing_mw = p_mw.copy()
        flowing_mw[island.slack_unit] += flow.imbalance_mw
        formula = kron_formula(island, flow, flowing_mw)
        try:
            solution = exact.solve(Problem(self.fleet, island.demand_mw, formula), Settings())
        except InfeasibleError as error:
            short = error.diagnosis is not None and error.diagnosis.cause == "capacity"
            return self.fleet.p_max_mw if short else self.fleet.p_min_mw, 0.0
        delivery = 1 - formula.incremental(solution.p_mw)
        self.delivery = delivery / delivery[island.slack_unit]
        return solution.p_mw, solution.system_lambda * float(delivery[island.slack_unit])
