"""The periods of a network: alone from warm starts, and as the balances of a stretch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from kronflow.checks.ac_periods import check_network_schedule
from kronflow.checks.periods import Checked
from kronflow.grid.loading import branch_powers, overload
from kronflow.grid.power_flow import Flow
from kronflow.grid.timeline import Timeline
from kronflow.model.errors import ConvergenceError, Diagnosis, InfeasibleError, InputError
from kronflow.model.horizon import Horizon
from kronflow.model.options import Settings
from kronflow.model.problem import Problem, Solution
from kronflow.model.types import Floats, Ints
from kronflow.model.violation import Violation
from kronflow.network.islands import dispatch_islands, island_fleet
from kronflow.network.local_model import NetworkModel
from kronflow.network.methods import limits_held
from kronflow.network.newton import overload_tolerance
from kronflow.network.schedule.batch import Neighbourhood
from kronflow.network.solution import node_prices
from kronflow.network.start import move_outputs, shared_slack
from kronflow.network.state import IslandState, Iterate
from kronflow.solvers.horizon.qp import HorizonStep
from kronflow.studies.schedule.plan import Failure, Plan


class NetworkPlan(Plan["NetworkBalances"]):
    """Of each period it keeps only the outputs, voltages and prices."""

    def __init__(self, timeline: Timeline, settings: Settings) -> None:
        super().__init__(timeline, settings)
        case = timeline.case
        self.network = network = case.require_network("this schedule")
        self.status, self.held = "locally_optimal", limits_held(case)
        self.v = np.full((len(timeline), network.size + 1), np.nan, dtype=complex)
        self.node_prices = np.full(self.v.shape, np.nan)
        self.limit_prices: dict[tuple[int, int], tuple[Ints, Floats]] = {}
        """By period and island: the priced limits, and their prices."""
        self.shares = [shared_slack(i, island_fleet(i, case.fleet)) for i in network.islands]
        self.limits = [i.limits if case.line_limits else i.limits.none() for i in network.islands]
        self.slack_node = network.islands[0].nodes[network.islands[0].circuit.reference]

    def solve_period(self, t: int, problem: Problem, method: str, settings: Settings) -> Solution:
        self.held &= limits_held(self.timeline.case, method)
        warm = self._recalled(t - 1) if t else ()
        outcomes = dispatch_islands(
            self.timeline.case_at(t), problem.fleet, method, settings, warm=warm
        )
        self._store(t, outcomes)
        for outcome in outcomes:
            self.claim_at_most(outcome.status)
        return Solution(
            self.p_mw[t],
            self.system_lambda[t],
            self.status,
            notes=tuple(note for outcome in outcomes for note in outcome.notes),
            interrupted=any(outcome.interrupted for outcome in outcomes),
        )

    def solve_apart(self) -> Failure | None:
        """The earliest open period by `newton`, then those of similar demand from its optimum."""
        timeline, demand_mw = self.timeline, self.timeline.horizon.demand_mw
        solved = np.zeros(len(timeline), dtype=bool)
        pause = patience = 0
        in_batches = not timeline.case.enforce_q_limits and self.network.loads.shares is None
        for t in range(len(timeline)):
            if solved[t]:
                continue
            distance_mw = np.abs(demand_mw - demand_mw[t])
            nearest = int(np.where(solved, distance_mw, np.inf).argmin())
            case, fleet = timeline.case_at(t), timeline.problem(t).fleet
            warm = self._recalled(nearest) if solved[nearest] else ()
            try:
                outcomes = dispatch_islands(case, fleet, "newton", self.settings, warm=warm)
            except (InfeasibleError, ConvergenceError) as error:
                return t, error
            self._store(t, outcomes)
            solved[t] = True
            if (pause := pause - 1) < 0 and in_batches and not solved.all():
                near = [Neighbourhood(d, fleet.take(d.island.units)) for d in outcomes]
                others = np.flatnonzero(~solved)
                others = others[np.argsort(distance_mw[others], kind="stable")]
                # Where periods differ too much for this to pay, it is tried ever more seldom.
                pause = patience = 0 if self._spread(near, others, solved) else 2 * patience + 1
            self.report("periods", int(solved.sum()))
        return None

    def balances(self, start: int, part: Horizon, p_mw: Floats) -> NetworkBalances:
        if self.timeline.case.enforce_q_limits:
            raise InputError(
                f"Ramps bind near period {self.timeline.labels[start]}, and reactive limits "
                "cannot be enforced while periods are optimised together. Drop "
                "--enforce-q-limits, or use --method newton, which goes period by period."
            )
        periods = []
        for t, outputs in enumerate(p_mw, start):
            islands = self.network.with_loads(self.timeline.loads_mva[t]).islands
            outcomes = []
            for island, outcome in zip(islands, self._recalled(t), strict=True):
                point = move_outputs(island, outcome.point, outputs[island.units])
                if point is None:
                    raise ConvergenceError(
                        f"No feasible schedule found: the power flow of period "
                        f"{self.timeline.labels[t]} has no solution at the outputs that the ramps "
                        "allow. Smooth the profile, or raise the ramp rates.",
                        diagnosis=Diagnosis("power_flow", period=self.timeline.labels[t]),
                    )
                outcomes.append(replace(outcome, island=island, point=point))
            periods.append(outcomes)
        return NetworkBalances(periods, p_mw)

    def keep(self, start: int, balances: NetworkBalances) -> None:
        for t, outcomes in enumerate(balances.periods, start):
            self._store(t, outcomes)

    def overloads(self, balances: NetworkBalances) -> tuple[Violation, ...]:
        network, outcomes = self.network, balances.periods[balances.overload_mw.argmax()]
        v = network.by_node([outcome.point.flow.v for outcome in outcomes])
        loading = branch_powers(network, v)[1]
        branches = {
            int(branch)
            for d in outcomes
            for branch in d.limits.branch[
                d.limits.excess(d.point.flow.v) > overload_tolerance(d.limits)
            ]
        }
        return tuple(
            overload(network, k, float(loading[k]), enforced=True) for k in sorted(branches)
        )

    def check(self, full: bool) -> Checked:
        return check_network_schedule(
            self.timeline,
            self.p_mw,
            self.v,
            held=self.held,
            full=full,
            progress=self.settings.progress,
        )

    def bus_prices(self) -> Floats:
        return self.node_prices[:, self.network.bus_node] + 0.0

    def _spread(self, near: list[Neighbourhood], others: Ints, solved: np.ndarray) -> bool:
        """Solve ever larger batches of these periods while most succeed. True if any did."""
        horizon, loads = self.timeline.horizon, self.network.loads
        to_nodes = sparse.eye_array(self.network.size + 1, format="csr")[loads.node]
        count, before = 16, int(solved.sum())
        while len(others):
            count = min(2 * count, *(n.most_periods for n in near))
            periods, others = others[:count], others[count:]
            load_mva = self.timeline.loads_mva[periods] @ to_nodes
            low, high = horizon.low_mw[periods], horizon.high_mw[periods]
            answers = [
                n.solve(
                    load_mva[:, n.island.nodes], low[:, n.island.units], high[:, n.island.units]
                )
                for n in near
            ]
            good = np.all([answer[0] for answer in answers], axis=0)
            rows = periods[good]
            for number, (n, (_, batch)) in enumerate(zip(near, answers, strict=True)):
                self.p_mw[np.ix_(rows, n.island.units)] = batch.p_mw[good]
                self.v[np.ix_(rows, n.island.nodes)] = batch.v[good]
                self.node_prices[np.ix_(rows, n.island.nodes)] = batch.prices[good].real
                for t, prices in zip(rows.tolist(), batch.limit_prices[good], strict=True):
                    self.limit_prices[t, number] = n.held, prices
            self.system_lambda[rows] = self.node_prices[rows, self.slack_node]
            solved[rows] = True
            self.report("periods", int(solved.sum()))
            if good.mean() < 0.6:
                break
        return int(solved.sum()) > before

    def _store(self, t: int, outcomes: Sequence[IslandState]) -> None:
        for number, outcome in enumerate(outcomes):
            island, point = outcome.island, outcome.point
            self.p_mw[t, island.units], self.v[t, island.nodes] = point.p_mw, point.flow.v
            self.node_prices[t, island.nodes] = node_prices(outcome).real
            priced = np.flatnonzero(point.limit_prices[: len(self.limits[number])])
            self.limit_prices[t, number] = priced, point.limit_prices[priced]
        self.system_lambda[t] = self.node_prices[t, self.slack_node]

    def _recalled(self, t: int) -> list[IslandState]:
        """A solved period, as a start for another solve. The islands have the case's own loads."""
        outcomes = []
        for number, island in enumerate(self.network.islands):
            limits, share = self.limits[number], self.shares[number]
            limit_prices, (priced, values) = np.zeros(len(limits)), self.limit_prices[t, number]
            limit_prices[priced] = values
            flow = Flow.guess(island.equations, self.v[t, island.nodes], share)
            price = float(share.real @ self.node_prices[t, island.nodes])
            point = Iterate(self.p_mw[t, island.units], flow, price, limit_prices)
            outcomes.append(IslandState(island, limits, point))
        return outcomes


class NetworkBalances:
    """The `Balances` of a network: a solved power flow for each period and island."""

    def __init__(self, periods: list[list[IslandState]], p_mw: Floats) -> None:
        self.periods, self.p_mw = periods, p_mw
        self._excess = [[d.limits.excess(d.point.flow.v) for d in period] for period in periods]
        self.mismatch_mw = -np.array([[d.point.flow.imbalance_mw for d in row] for row in periods])
        self.overload_mw = np.array([sum(e.clip(0).sum() for e in row) for row in self._excess])
        self._models: list[tuple[int, int, Ints, NetworkModel]] = []

    def moved(self, p_mw: Floats) -> NetworkBalances | None:
        periods = []
        for outcomes, outputs in zip(self.periods, p_mw, strict=True):
            period = []
            for outcome in outcomes:
                island, point = outcome.island, outcome.point
                flow = island.flow(outputs[island.units], point.flow, most_factorisations=7)
                if flow is None:
                    return None
                point = replace(point, p_mw=outputs[island.units], flow=flow)
                period.append(replace(outcome, point=point))
            periods.append(period)
        return NetworkBalances(periods, p_mw)

    def gains(self) -> Floats:
        gains = np.zeros((*self.mismatch_mw.shape, self.p_mw.shape[1]))
        for t, number, units, model in self._linearised():
            gains[t, number, units] = model.delivery
        return gains

    def curvature(self, t: int, units: Ints) -> Floats:
        hessian, count = np.zeros((len(units), len(units))), len(self.periods[t])
        for _, _, own, model in self._linearised()[t * count : (t + 1) * count]:
            if len(
                places := np.flatnonzero(np.isin(units, own))
                if count > 1
                else np.arange(len(units))
            ):
                hessian[np.ix_(places, places)] = model.curvature(own.searchsorted(units[places]))
        return hessian

    def limits(self) -> tuple[Ints, Floats, Floats]:
        models = self._linearised()
        period = np.repeat([t for t, *_ in models], [len(model.room) for *_, model in models])
        rows, first = np.zeros((len(period), self.p_mw.shape[1])), 0
        for _, _, units, model in models:
            rows[first : first + len(model.room), units] = model.rows
            first += len(model.room)
        return period, rows, np.concatenate([model.room for *_, model in models])

    def add_broken_limits(self, move_mw: Floats) -> bool:
        added = [m.add_broken_limits(move_mw[t, units]) for t, _, units, m in self._linearised()]
        return any(added)

    def set_prices(self, step: HorizonStep) -> None:
        first = 0
        for t, number, _, model in self._linearised():
            outcome, count = self.periods[t][number], len(model.room)
            point = replace(
                outcome.point,
                balance_price=float(step.balance_prices[t, number]),
                limit_prices=model.by_limit(step.row_prices[first : first + count]),
            )
            self.periods[t][number], first = replace(outcome, point=point), first + count

    def _linearised(self) -> list[tuple[int, int, Ints, NetworkModel]]:
        """The period, the island, its units and its model."""
        if not self._models:
            for t, period in enumerate(self.periods):
                for number, d in enumerate(period):
                    model = NetworkModel(d.island, d.limits, d.point, self._excess[t][number])
                    model.add_broken_limits(np.zeros(len(d.island.units)))
                    self._models.append((t, number, d.island.units, model))
        return self._models
