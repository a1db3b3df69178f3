"""The periods of a network: alone from warm starts or in batches, and together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from kronflow.checks.ac_periods import check_network_schedule
from kronflow.checks.periods import Checked
from kronflow.grid.flow_limits import FlowLimits
from kronflow.grid.island import Island
from kronflow.grid.loading import branch_powers
from kronflow.grid.operating_point import SetPoints
from kronflow.grid.power_flow import Flow
from kronflow.grid.shadow_prices import ShadowPrices
from kronflow.grid.timeline import Timeline
from kronflow.grid.topology import Topology
from kronflow.model.errors import ConvergenceError, InfeasibleError
from kronflow.model.horizon import Horizon
from kronflow.model.options import Settings
from kronflow.model.problem import Problem, Solution
from kronflow.model.proof import PROVED_PERIODS
from kronflow.model.types import Floats, Ints
from kronflow.model.violation import Violation
from kronflow.network.islands import dispatch_islands, island_fleet
from kronflow.network.methods import limits_enforced
from kronflow.network.schedule.balances import NetworkBalances
from kronflow.network.schedule.batch import BatchSolver
from kronflow.network.shadow_prices import shadow_prices_of_islands, shadow_prices_of_opf
from kronflow.network.solution import NetworkSolution, node_prices, solve_network
from kronflow.network.start import shared_slack
from kronflow.network.state import IslandState, Iterate
from kronflow.solvers.horizon.convex import Found, Optimiser
from kronflow.studies.element_tables import element_tables
from kronflow.studies.schedule.plan import Failure, Plan


class NetworkPlan(Plan[NetworkBalances]):
    """Of each period it keeps only the outputs, voltages and prices."""

    def __init__(self, timeline: Timeline, settings: Settings) -> None:
        super().__init__(timeline, settings)
        case = timeline.case
        self.network = network = case.require_network("this schedule")
        self.method = "interior_point" if case.opf else "newton"
        self.solves_apart &= not case.opf
        self.set_points: dict[int, SetPoints] = {}
        self._last: tuple[Topology, NetworkSolution] | None = None
        self.status, self.enforced = "locally_optimal", limits_enforced(case)
        self.v = np.full((len(timeline), network.size + 1), np.nan, dtype=complex)
        self.node_prices = np.full(self.v.shape, np.nan)
        self.limit_prices: dict[tuple[int, int], tuple[Ints, Floats]] = {}
        """By period and island: the priced limits, and their prices."""
        references = np.array([topology.reference_node for topology in timeline.topologies])
        self.slack_node = references[timeline.topology_of]
        """By period: where `system_lambda` is the price."""
        self.keeps_prices = len(timeline) <= PROVED_PERIODS or getattr(settings, "prove", False)
        """Whether it keeps the further prices that a proof needs."""
        self._shadow_prices: dict[int, ShadowPrices] = {}

    def shadow_prices(self, t: int) -> ShadowPrices:
        """For the units that run in this period. Those of a batch are worked out again."""
        network = self.timeline.topology(t).network
        kept = self._shadow_prices.get(t)
        return kept or shadow_prices_of_islands(network, self._solved_states(t))

    def solve_period(self, t: int, problem: Problem, method: str, settings: Settings) -> Solution:
        self.enforced &= limits_enforced(self.timeline.case, method)
        narrowed = replace(problem.fleet, p0_mw=np.full(len(problem.fleet), np.nan))
        topology = self.timeline.topology(t)
        case = replace(self.timeline.case_at(t), fleet=topology.running_fleet(narrowed))
        warm = self._last[1] if self._last and self._last[0] is topology else None
        found = solve_network(case, method, settings, warm)
        self._last = topology, found
        if self.keeps_prices:
            self._shadow_prices[t] = found.find_shadow_prices()
        self.p_mw[t], self.v[t] = topology.by_unit(found.point.p_mw), found.point.v
        self.node_prices[t], self.system_lambda[t] = found.node_prices.real, found.system_lambda
        if found.point.set_points is not None:
            self.set_points[t] = topology.all_set_points(found.point.set_points)
        self.claim_at_most(found.status)
        return Solution(
            self.p_mw[t],
            found.system_lambda,
            self.status,
            notes=found.notes,
            interrupted=found.interrupted,
        )

    def solve_apart(self) -> Failure | None:
        """The first unsolved period by `newton`, then those of similar demand from its optimum."""
        timeline, demand_mw = self.timeline, self.timeline.horizon.demand_mw
        solved = np.zeros(len(timeline), dtype=bool)
        to_skip = backoff = 0  # Where batches fail, they are tried ever more seldom.
        in_batches = not timeline.case.enforce_q_limits and self.network.loads.shares is None
        for t in range(len(timeline)):
            if solved[t]:
                continue
            distance_mw = np.abs(demand_mw - demand_mw[t])
            alike = timeline.topology_of == timeline.topology_of[t]
            nearest = int(np.where(solved & alike, distance_mw, np.inf).argmin())
            case = timeline.case_at(t)
            fleet = timeline.topology(t).running_fleet(timeline.problem(t).fleet)
            warm = self._solved_states(nearest) if solved[nearest] and alike[nearest] else ()
            try:
                outcomes = dispatch_islands(case, fleet, "newton", self.settings, warm=warm)
            except (InfeasibleError, ConvergenceError) as error:
                return t, error
            self._keep_period(t, outcomes)
            solved[t] = True
            to_skip -= 1
            if to_skip < 0 and in_batches and len(others := np.flatnonzero(alike & ~solved)):
                solvers = [BatchSolver(d, fleet.take(d.island.units)) for d in outcomes]
                others = others[np.argsort(distance_mw[others], kind="stable")]
                succeeded = self._solve_batches(solvers, others, solved)
                to_skip = backoff = 0 if succeeded else 2 * backoff + 1
            self.report("periods", int(solved.sum()))
        return None

    def balances(
        self, part: Horizon, penalties: Floats | None, least_overload: bool = False
    ) -> NetworkBalances:
        timeline, periods = self.timeline, np.arange(part.first, part.first + len(part))
        return NetworkBalances(
            timeline.case,
            part,
            penalties,
            loads_mva=timeline.loads_mva[periods],
            outputs_mva=timeline.fixed_outputs_mva(periods),
            topologies=[timeline.topology(t) for t in periods.tolist()],
            least_overload=least_overload,
        )

    def keep(self, found: Found[NetworkBalances]) -> None:
        super().keep(found)
        solution, first = found.balances.solution(found.outcome), found.horizon.first
        periods = slice(first, first + len(found.horizon))
        self.v[periods], self.node_prices[periods] = solution.v, solution.node_prices.real
        self.system_lambda[periods] = self._slack_prices(np.arange(periods.start, periods.stop))
        for t in range(periods.start, periods.stop) if self.keeps_prices else ():
            running = self.timeline.topology(t).units
            self._shadow_prices[t] = shadow_prices_of_opf(
                self.network, solution.period(t - first), running
            )
        if self.timeline.case.opf:
            decided = map(SetPoints, solution.q_mvar, solution.dc_mw, solution.dc_mvar)
            self.set_points |= enumerate(decided, first)

    def limits_to_blame(self, found: Found[NetworkBalances]) -> tuple[Violation, ...]:
        if not found.balances.is_local(found.outcome):
            return ()
        soft = Optimiser(partial(self.balances, least_overload=True), Settings())
        best = soft.one_try(found.horizon.without_costs())
        overloads = best.balances.overloads(best.outcome) if best else ()
        return overloads or found.balances.binding_voltages(found.outcome)

    def check(self, full: bool) -> Checked:
        return check_network_schedule(
            self.timeline,
            self.p_mw,
            self.v,
            enforced=self.enforced,
            set_points=self._set_points_by_period() or None,
            full=full,
            progress=self.settings.progress,
        )

    def network_results(self) -> dict[str, Any]:
        network, decided = self.network, self._set_points_by_period()
        vm_pu, set_points = np.abs(self.v), {}
        if decided:
            set_points = {
                "vm_pu": vm_pu[:, network.unit_node],
                "q_mvar": np.array([given.q_mvar for given in decided]),
                "dc_mw": np.array([given.dc_mw for given in decided]),
                "vm_sending_pu": vm_pu[:, network.dc_lines.node[0]],
                "vm_receiving_pu": vm_pu[:, network.dc_lines.node[1]],
            }
        loading = np.empty((len(self.v), len(network.branches)))
        for topology, periods in self.timeline.by_topology():
            left = topology.elements
            for rows in np.array_split(periods, len(periods) * network.size // 100_000 + 1):
                loading[rows] = branch_powers(left, self.v[rows])[1]
        return {
            "bus_labels": network.bus_labels,
            "bus_prices": self.node_prices[:, network.bus_node] + 0.0,
            "vm_pu": vm_pu[:, network.bus_node],
            "branch_labels": tuple(network.branches.label.tolist()),
            "loading_percent": loading,
            **element_tables(network),
            "decided": set_points,
            "dc_labels": tuple(network.dc_lines.labels.tolist()),
        }

    def _slack_prices(self, periods: Ints) -> Floats:
        return self.node_prices[periods, self.slack_node[periods]]

    def _set_points_by_period(self) -> list[SetPoints]:
        return [self.set_points[t] for t in range(len(self.set_points))]

    def _solve_batches(self, solvers: list[BatchSolver], others: Ints, solved: np.ndarray) -> bool:
        """Solve ever larger batches of these periods while most succeed. True if any did.

        The periods have the same topology as the one that the `solvers` were made at.
        """
        topology = self.timeline.topology(int(others[0]))
        islands, running = topology.network.islands, topology.units
        timeline, horizon, fixed = self.timeline, self.timeline.horizon, self.network.fixed_outputs
        at_node = sparse.eye_array(self.network.size + 1, format="csr")
        c1 = np.broadcast_to(horizon.priced_costs().c1, horizon.low_mw.shape)
        count, before = 16, int(solved.sum())
        while len(others):
            count = min(2 * count, *(solver.most_periods for solver in solvers))
            periods, others = others[:count], others[count:]
            load_mva = timeline.loads_mva[periods] @ at_node[self.network.loads.node]
            load_mva -= (timeline.fixed_outputs_mva(periods) - fixed.mva) @ at_node[fixed.node]
            by_unit = np.array([horizon.low_mw[periods], horizon.high_mw[periods], c1[periods]])
            answers = [
                solver.solve(
                    load_mva[:, own.nodes] - own.fixed_mva, *by_unit[..., running[own.units]]
                )
                for solver, own in zip(solvers, islands, strict=True)
            ]
            good = np.all([answer[0] for answer in answers], axis=0)
            rows = periods[good]
            self.p_mw[rows] = 0.0
            for number, (solver, (_, batch)) in enumerate(zip(solvers, answers, strict=True)):
                self.p_mw[np.ix_(rows, running[solver.island.units])] = batch.p_mw[good]
                self.v[np.ix_(rows, solver.island.nodes)] = batch.v[good]
                self.node_prices[np.ix_(rows, solver.island.nodes)] = batch.prices[good].real
                for t, prices in zip(rows.tolist(), batch.limit_prices[good], strict=True):
                    self.limit_prices[t, number] = solver.active, prices
            self.system_lambda[rows] = self._slack_prices(rows)
            solved[rows] = True
            self.report("periods", int(solved.sum()))
            if good.mean() < 0.6:
                break
        return int(solved.sum()) > before

    def _keep_period(self, t: int, outcomes: Sequence[IslandState]) -> None:
        self.p_mw[t], running = 0.0, self.timeline.topology(t).units
        if self.keeps_prices:
            network = self.timeline.topology(t).network
            self._shadow_prices[t] = shadow_prices_of_islands(network, outcomes)
        for number, outcome in enumerate(outcomes):
            island, point = outcome.island, outcome.point
            self.p_mw[t, running[island.units]], self.v[t, island.nodes] = point.p_mw, point.flow.v
            self.node_prices[t, island.nodes] = node_prices(outcome).real
            priced = np.flatnonzero(point.limit_prices[: len(self._limits(island))])
            self.limit_prices[t, number] = priced, point.limit_prices[priced]
        self.system_lambda[t] = self.node_prices[t, self.slack_node[t]]

    def _limits(self, island: Island) -> FlowLimits:
        return island.limits if self.timeline.case.line_limits else island.limits.none()

    def _solved_states(self, t: int) -> list[IslandState]:
        """A solved period, as a start for another solve. The islands have the case's own loads."""
        outcomes, topology = [], self.timeline.topology(t)
        fleet = topology.running_fleet(topology.fleet)
        for number, island in enumerate(topology.network.islands):
            limits, share = self._limits(island), shared_slack(island, island_fleet(island, fleet))
            limit_prices, (priced, values) = np.zeros(len(limits)), self.limit_prices[t, number]
            limit_prices[priced] = values
            flow = Flow.guess(island.equations, self.v[t, island.nodes], share)
            price = float(share.real @ self.node_prices[t, island.nodes])
            point = Iterate(self.p_mw[t, topology.units[island.units]], flow, price, limit_prices)
            outcomes.append(IslandState(island, limits, point))
        return outcomes
