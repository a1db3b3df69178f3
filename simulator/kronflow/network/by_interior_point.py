"""The methods that use the interior point: directly, or within the pieces that `global` picks."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.network import Network
from kronflow.grid.operating_point import OperatingPoint
from kronflow.grid.power_flow import Flow
from kronflow.grid.unapplied import require_fixed_set_points
from kronflow.model.errors import ConvergenceError, InfeasibleError, InputError
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.types import Floats
from kronflow.network.islands import island_fleet
from kronflow.network.methods import limits_enforced
from kronflow.network.nonconvex import choose_outputs
from kronflow.network.opf.solution import OpfSolution
from kronflow.network.opf.solve import solve_opf
from kronflow.network.piece_search import PieceSearch, PieceTrial, Proposal, convex_stand_in
from kronflow.network.shadow_prices import shadow_prices_of_opf
from kronflow.network.solution import NetworkSolution
from kronflow.network.state import IslandState, Iterate

_MOST_TANGENTS = 25


def convex(case: Case, settings: Settings) -> NetworkSolution:
    if case.enforce_q_limits:
        raise InputError(
            "Method interior_point does not switch PV buses to PQ. Use --opf in place of "
            "--enforce-q-limits, or --method newton."
        )
    if not case.opf:
        require_fixed_set_points(case)
    return as_solution(case, _solve(case, case.fleet.ramp_window(), settings))


def fixed_set_point_cost(case: Case) -> float | None:
    """The cost of the same case without `--opf`, or None if one attempt finds no dispatch."""
    try:
        fixed = replace(case, opf=False)
        require_fixed_set_points(fixed)
        return case.fleet.cost(_solve(fixed, case.fleet.ramp_window(), Settings(), False).p_mw)
    except (ConvergenceError, InputError):
        return None


def as_solution(case: Case, found: OpfSolution) -> NetworkSolution:
    network = case.require_network("the interior point")
    return NetworkSolution(
        network=network,
        point=found.point,
        states=states_at(network, found.point),
        node_prices=found.node_prices,
        branch_worth=found.branch_worth,
        enforced=limits_enforced(case, "interior_point"),
        rounds=found.rounds,
        find_shadow_prices=partial(shadow_prices_of_opf, network, found),
        opf=found if case.opf else None,
    )


def states_at(network: Network, point: OperatingPoint) -> list[IslandState]:
    """Each island as a plain power flow at the answer's set-points."""
    states = []
    for island in network.at_set_points(point).islands:
        flow = Flow.guess(island.equations, point.v[island.nodes], island.single_slack())
        own = Iterate(point.p_mw[island.units], flow.under(island.dependent_mva), 0.0, np.zeros(0))
        states.append(IslandState(island, island.limits.none(), own))
    return states


def nonconvex(case: Case, settings: Settings) -> NetworkSolution:
    """Method `global` under `--opf`: the set-points are optimised for each choice of pieces."""
    search = _OpfSearch(case, settings)
    relaxed = _solve(case, convex_stand_in(search.fleet), settings)
    if not search.fleet.nonconvex():
        return as_solution(case, relaxed)
    best = search.run(relaxed, relaxed.rounds).point
    return replace(
        as_solution(case, replace(best, rounds=(*search.rounds, best.rounds[-1]))),
        status=search.status,
        notes=search.notes,
        interrupted=search.interrupted,
    )


def _solve(case: Case, fleet: Fleet, settings: Settings, diagnose: bool = True) -> OpfSolution:
    return solve_opf(
        case.require_network("the interior point"),
        fleet,
        settings,
        line_limits=case.line_limits,
        fixed_set_points=not case.opf,
        diagnose=diagnose,
    )


_Trial = PieceTrial[OpfSolution]


class _OpfSearch(PieceSearch[OpfSolution]):
    def __init__(self, case: Case, settings: Settings) -> None:
        super().__init__(case.fleet.ramp_window(), settings)
        self.case = case

    def propose(self, near: OpfSolution, settings: Settings) -> Proposal:
        """The global optimum of the local model, and two more, as it ignores voltage limits.

        One is the present outputs, which satisfy those limits. The other has every unit that is
        inside a prohibited zone moved to the zone's far edge.
        """
        network, across = self.case.require_network("method global"), near.p_mw.copy()
        for unit, zones in self.fleet.zones.items():
            for low, high in zones:
                if low < across[unit] < high:
                    across[unit] = high if across[unit] - low < high - across[unit] else low
        outputs_mw, searches = [near.p_mw, across], []
        with suppress(InfeasibleError, ConvergenceError):
            for state in states_at(network, near.point):
                island = state.island
                limits = island.limits if self.case.line_limits else state.limits
                point = replace(state.point, limit_prices=np.zeros(len(limits)))
                units = island_fleet(island, self.fleet, point.p_mw)
                searches.append(choose_outputs(island, units, limits, point, settings))
            outputs_mw.insert(0, network.by_unit([search.p_mw for search in searches]))
        stopped_early = any(search.status != "optimal" for search in searches)
        return Proposal(outputs_mw, stopped_early, any(search.interrupted for search in searches))

    def solve_within(self, pieces: Fleet, p_mw: Floats, near: OpfSolution) -> _Trial | None:
        """A concave cost lies below its tangent, so each solve with new tangents is cheaper."""
        for _ in range(_MOST_TANGENTS):
            inside = np.clip(p_mw, pieces.p_min_mw + 1e-7, pieces.p_max_mw - 1e-7)
            try:
                found = _solve(self.case, _with_tangents(pieces, inside), self.settings, False)
            except ConvergenceError:
                return None
            if converged := bool(np.abs(found.p_mw - p_mw).max() < 1e-6 or not pieces.nonconvex()):
                break
            p_mw = found.p_mw
        cost = self.fleet.cost(found.p_mw) + float(found.other_cost)
        return PieceTrial(found, cost, found.rounds, converged)

    def next_centre(self, trials: Sequence[_Trial]) -> _Trial | None:
        """Go on only while the cost falls."""
        return self.best if self.best in trials else None


def _with_tangents(fleet: Fleet, p_mw: Floats) -> Fleet:
    """Convex costs with the same value and slope at these outputs."""
    costs = fleet.costs
    names = set(fleet.nonconvex().get("costs", ()))
    bent = np.array([label in names for label in fleet.labels])
    curves = {unit: curve for unit, curve in costs.piecewise.items() if not bent[unit]}
    c2 = np.where(bent, costs.without_valves().curvature(p_mw).clip(0) / 2, costs.c2)
    kept = replace(costs.without_valves(), c2=c2, c3=costs.c3 * ~bent, piecewise=curves)
    kept = replace(kept, c1=kept.c1 + costs.slope(p_mw) - kept.slope(p_mw))
    return replace(fleet, costs=replace(kept, c0=kept.c0 + costs.value(p_mw) - kept.value(p_mw)))
