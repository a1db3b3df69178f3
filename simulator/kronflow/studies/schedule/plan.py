"""A schedule while it is being solved, and how the periods of a fleet are solved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import numpy as np

from kronflow.checks.periods import Checked, check_fleet_schedule
from kronflow.grid.timeline import Timeline
from kronflow.model.errors import ConvergenceError, InfeasibleError, KronflowError
from kronflow.model.horizon import Horizon
from kronflow.model.options import Settings
from kronflow.model.problem import Problem, Solution
from kronflow.model.progress import Round
from kronflow.model.types import Floats, Status
from kronflow.model.violation import Violation
from kronflow.model.wording import Note
from kronflow.solvers.horizon.balances import Balances, FleetBalances
from kronflow.solvers.horizon.blocks import emission_cap, reserve, storage
from kronflow.solvers.horizon.convex import Found
from kronflow.solvers.methods import fleet_solver

Failure = tuple[int, KronflowError]
_WEAKEST_FIRST: tuple[Status, ...] = ("approximate", "feasible", "locally_optimal", "optimal")
_Balances = TypeVar("_Balances", bound=Balances)


class Plan(ABC, Generic[_Balances]):
    method: str
    """The method for a single period with convex costs."""

    def __init__(self, timeline: Timeline, settings: Settings) -> None:
        self.timeline, self.settings = timeline, settings
        self.p_mw = np.full(timeline.horizon.low_mw.shape, np.nan)
        self.system_lambda = np.full(len(timeline), np.nan)
        self.ramp_prices: Floats | None = None
        self.level_mwh = np.zeros((len(timeline) + 1, timeline.case.fleet.is_storage.sum()))
        self.energy_values = np.zeros(self.level_mwh[1:].shape)
        self.reserve_prices, self.cap_prices = np.zeros((2, len(timeline)))
        self.solves_apart = not timeline.horizon.beyond_ramps()
        """Whether a method of one period gives each period's own optimum."""
        self.solved_by = ""
        self.status: Status = "optimal"
        self.lower_bound: float | None = None
        self.history: list[Round] = []
        self.notes: list[Note] = []

    @abstractmethod
    def solve_period(self, t: int, problem: Problem, method: str, settings: Settings) -> Solution:
        """Dispatch one period, and keep the answer."""

    @abstractmethod
    def solve_apart(self) -> Failure | None:
        """The optimum of each period as if it had no ramps, up to the first that has none."""

    @abstractmethod
    def balances(self, part: Horizon, penalties: Floats | None) -> _Balances:
        """The constraints within each of these periods. With penalties, they are elastic."""

    @abstractmethod
    def check(self, full: bool) -> Checked: ...

    def keep(self, found: Found[_Balances]) -> None:
        """Take over the optimum of some periods."""
        part, prices = found.horizon, found.outcome.prices
        periods = slice(part.first, part.first + len(part))
        self.p_mw[periods] = found.p_mw
        self.level_mwh[part.first : periods.stop + 1] = storage.levels_mwh(
            found.outcome.values, part
        )
        self.energy_values[periods] = storage.prices(prices, part)
        self.reserve_prices[periods] = reserve.prices(prices, part)
        self.cap_prices[periods] = emission_cap.price(prices)

    def failure_alone(self, t: int) -> InfeasibleError | None:
        """Why a period has no dispatch, whatever the other periods do."""
        try:
            self.solve_period(t, self.timeline.problem(t), self.method, self.settings)
        except InfeasibleError as error:
            return error
        except ConvergenceError:
            pass
        return None

    def emission_cost(self) -> float:
        horizon = self.timeline.horizon
        return horizon.emission_price * float(horizon.emissions_t(self.p_mw).sum())

    def objective(self) -> float:
        """The cost with the price of emissions. `lower_bound` is a bound on this."""
        return self.timeline.horizon.cost(self.p_mw) + self.emission_cost()

    def limits_to_blame(self, found: Found[_Balances]) -> tuple[Violation, ...]:
        """The limits of the network that make this schedule infeasible, if any do."""
        return ()

    def network_results(self) -> dict[str, Any]:
        """Further fields of the result."""
        return {}

    def claim_at_most(self, status: Status) -> None:
        self.status = min(self.status, status, key=_WEAKEST_FIRST.index)

    def report(self, task: str, done: int) -> None:
        self.settings.report(task, done, len(self.timeline))

    def record_pass(self) -> None:
        horizon = self.timeline.horizon
        beyond_mw = self.p_mw.sum(axis=1) - horizon.demand_mw
        mismatch_mw = horizon.mismatch_mw(self.p_mw) * (self.timeline.case.network is None)
        price, loss_mw, error_mw = np.average(
            [self.system_lambda, beyond_mw - mismatch_mw, mismatch_mw], 1, horizon.hours
        ).tolist()
        self.history.append(Round(price, horizon.cost(self.p_mw), loss_mw, error_mw))


class FleetPlan(Plan[FleetBalances]):
    method = "exact"

    def solve_period(self, t: int, problem: Problem, method: str, settings: Settings) -> Solution:
        return self.take(t, fleet_solver(method)(problem, settings))

    def take(self, t: int, solution: Solution) -> Solution:
        self.p_mw[t], self.system_lambda[t] = solution.p_mw, solution.system_lambda
        self.claim_at_most(solution.status)
        return solution

    def solve_apart(self) -> Failure | None:
        for t in range(len(self.timeline)):
            try:
                self.solve_period(t, self.timeline.problem(t), self.method, self.settings)
            except (InfeasibleError, ConvergenceError) as error:
                return t, error
            self.report("periods", t + 1)
        if self.status == "optimal":
            self.lower_bound = self.objective()
        return None

    def balances(self, part: Horizon, penalties: Floats | None) -> FleetBalances:
        return FleetBalances(part, penalties)

    def keep(self, found: Found[FleetBalances]) -> None:
        super().keep(found)
        part, prices = found.horizon, found.balances.prices(found.outcome)
        self.system_lambda[part.first : part.first + len(part)] = prices
        if not found.balances.is_proved(found.outcome):
            self.claim_at_most("locally_optimal")

    def check(self, full: bool) -> Checked:
        exact = self.status != "approximate"
        return check_fleet_schedule(self.timeline, self.p_mw, balance_enforced=exact)
