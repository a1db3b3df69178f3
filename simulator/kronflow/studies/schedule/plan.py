"""A schedule in the making, and how the periods of a fleet are solved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np

from kronflow.checks.periods import Checked, check_fleet_schedule
from kronflow.grid.timeline import Timeline
from kronflow.model.errors import ConvergenceError, InfeasibleError, KronflowError
from kronflow.model.horizon import Horizon
from kronflow.model.options import Settings
from kronflow.model.problem import Problem, Solution
from kronflow.model.progress import Progress, Round
from kronflow.model.types import Floats, Status
from kronflow.model.violation import Violation
from kronflow.solvers.horizon.qp import Balances
from kronflow.solvers.horizon.sqp import FormulaBalances
from kronflow.solvers.methods import fleet_solver
from kronflow.solvers.optimality import is_definite

Failure = tuple[int, KronflowError]
_WEAKEST_FIRST: tuple[Status, ...] = ("approximate", "feasible", "locally_optimal", "optimal")
_Balances = TypeVar("_Balances", bound=Balances)


class Plan(ABC, Generic[_Balances]):
    def __init__(self, timeline: Timeline, settings: Settings) -> None:
        self.timeline, self.settings = timeline, settings
        self.p_mw = np.full(timeline.horizon.low_mw.shape, np.nan)
        self.system_lambda = np.full(len(timeline), np.nan)
        self.ramp_prices: Floats | None = None
        self.status: Status = "optimal"
        self.lower_bound: float | None = None
        self.history: list[Round] = []
        self.notes: list[str] = []

    @abstractmethod
    def solve_period(self, t: int, problem: Problem, method: str, settings: Settings) -> Solution:
        """Dispatch one period, and keep the answer."""

    @abstractmethod
    def solve_apart(self) -> Failure | None:
        """The optimum of each period as if it had no ramps, up to the first that has none."""

    @abstractmethod
    def balances(self, start: int, part: Horizon, p_mw: Floats) -> _Balances:
        """The losses and flows of the periods from `start` on, at these outputs."""

    @abstractmethod
    def keep(self, start: int, balances: _Balances) -> None:
        """Take over the optimum of the periods from `start` on."""

    @abstractmethod
    def check(self, full: bool) -> Checked: ...

    def overloads(self, balances: _Balances) -> tuple[Violation, ...]:
        """Those of the most overloaded period."""
        return ()

    def bus_prices(self) -> Floats | None:
        return None

    def claim_at_most(self, status: Status) -> None:
        self.status = min(self.status, status, key=_WEAKEST_FIRST.index)

    def report(self, task: str, done: int) -> None:
        if self.settings.progress is not None:
            self.settings.progress(Progress(task, done, len(self.timeline)))

    def record_pass(self) -> None:
        horizon = self.timeline.horizon
        beyond_mw = self.p_mw.sum(axis=1) - horizon.demand_mw
        mismatch_mw = horizon.mismatch_mw(self.p_mw) * (self.timeline.case.network is None)
        price, loss_mw, error_mw = np.average(
            [self.system_lambda, beyond_mw - mismatch_mw, mismatch_mw], 1, horizon.hours
        ).tolist()
        self.history.append(Round(price, horizon.cost(self.p_mw), loss_mw, error_mw))


class FleetPlan(Plan[FormulaBalances]):
    def solve_period(self, t: int, problem: Problem, method: str, settings: Settings) -> Solution:
        return self.take(t, fleet_solver(method)(problem, settings))

    def take(self, t: int, solution: Solution) -> Solution:
        self.p_mw[t], self.system_lambda[t] = solution.p_mw, solution.system_lambda
        self.claim_at_most(solution.status)
        return solution

    def solve_apart(self) -> Failure | None:
        for t in range(len(self.timeline)):
            try:
                self.solve_period(t, self.timeline.problem(t), "exact", self.settings)
            except (InfeasibleError, ConvergenceError) as error:
                return t, error
            self.report("periods", t + 1)
        if self.status == "optimal":
            self.lower_bound = self.timeline.horizon.cost(self.p_mw)
        return None

    def balances(self, start: int, part: Horizon, p_mw: Floats) -> FormulaBalances:
        return FormulaBalances(part, p_mw, self.system_lambda[start : start + len(part)].copy())

    def keep(self, start: int, balances: FormulaBalances) -> None:
        part, periods = balances.horizon, slice(start, start + len(balances.p_mw))
        self.p_mw[periods], self.system_lambda[periods] = balances.p_mw, balances.prices
        if part.loss is None:
            return
        # The optimality conditions prove the optimum if the Lagrangian is convex at these prices.
        ends = np.array([part.low_mw, part.high_mw])
        least = part.fleet.costs.curvature(ends).min(axis=0)
        for t, movable in enumerate(part.high_mw > part.low_mw):
            hessian = 2 * balances.prices[t] * part.loss.b[np.ix_(movable, movable)]
            rounding = 1e-12 * len(movable) * np.abs(hessian).max(initial=0) + 1e-300
            if not is_definite(hessian + np.diag(least[t, movable] + rounding)):
                self.claim_at_most("locally_optimal")

    def check(self, full: bool) -> Checked:
        exact = self.status != "approximate"
        return check_fleet_schedule(self.timeline, self.p_mw, balance_enforced=exact)
