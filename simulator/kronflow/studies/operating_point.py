"""The power flow of a network at its optimum, in its base case, or at a given dispatch."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.operating_point import OperatingPoint, SetPoints
from kronflow.grid.power_flow import Flow
from kronflow.io.tables.dispatches import read_dispatch, read_set_points
from kronflow.model.errors import InputError, name_some
from kronflow.model.options import Settings
from kronflow.model.types import Floats, Label
from kronflow.network.further_slacks import at_their_angles, by_dc_flow, further_slacks
from kronflow.network.islands import flows_at
from kronflow.network.methods import choose_method
from kronflow.network.solution import NetworkSolution, solve_network
from kronflow.network.state import IslandState, operating_point_of

_BASE_CASE = "the stock dispatch"
"""The released value of a result's `at`, in Python and in JSON."""


def point_in_words(at: str) -> str:
    """A result's `at`, as it is printed."""
    return "the base case dispatch" if at == _BASE_CASE else at


def operating_point(case: Case, at: Any) -> tuple[list[IslandState], str]:
    """Each island's flow, with the slack unit taking up the balance; and the point in words."""
    if isinstance(at := solved_if_optimum(case, at), NetworkSolution):
        states, words = at.states, "the optimum"
    elif isinstance(at, str) and at == "stock":
        states, words = flows_at(case, _base_case_outputs(case)), _BASE_CASE
    else:
        periods, p_mw = read_dispatch(at, case.fleet.named_labels, case.reading, case.dc_labels)
        if periods is not None:
            raise InputError("--at takes the outputs of one period, not a schedule.")
        states, words = given_flows(case, at, p_mw)[0], "the given dispatch"
    return [_balanced_by_slack(state) for state in states], words


def solved_if_optimum(case: Case, at: Any) -> Any:
    return optimum(case, Settings()) if isinstance(at, str) and at == "optimum" else at


def optimum(case: Case, settings: Settings) -> NetworkSolution:
    case.require_costs()
    method = choose_method("auto", case.fleet.ramp_window(), True, case.opf)
    return solve_network(case, method, settings)


def given_flows(case: Case, source: Any, p_mw: Floats) -> tuple[list[IslandState], OperatingPoint]:
    """Under `--opf`, at the set-points that the dispatch brings, and otherwise the case's own."""
    network, set_points = case.require_network("a power flow"), None
    if case.opf:
        given = read_set_points(source, case.fleet.named_labels, case.dc_labels, case.reading)
        wanted = with_set_points(case, p_mw, given)
        case, set_points = replace(case, network=network.at_set_points(wanted)), wanted.set_points
    states = flows_at(case, p_mw)
    return states, replace(operating_point_of(network, states), set_points=set_points)


def with_set_points(case: Case, p_mw: Floats, given: dict[str, Floats]) -> OperatingPoint:
    """One period of `read_set_points`, filled in from the case. Its `v` has only magnitudes."""
    network = case.require_network("set-points")
    sites, lines, holds = network.sites, network.dc_lines, network.sites.holds_voltage
    node = np.append(network.unit_node[holds], lines.node)
    vm_pu = np.append(given["vm_pu"].ravel()[holds], given["dc_vm_pu"])
    v, known = np.append(np.nan_to_num(network.vm_set_pu, nan=1.0), np.nan), ~np.isnan(vm_pu)
    v[node[known]] = vm_pu[known]
    if (wrong := known & ((np.abs(v[node] - vm_pu) > 1e-9) | (vm_pu <= 0))).any():
        buses = [network.bus_labels[bus] for bus in np.append(sites.bus[holds], lines.bus)[wrong]]
        raise InputError(
            f"The dispatch must give bus {name_some(buses)} one positive vm_pu. Correct it.",
            elements=buses,
        )
    own_mvar = np.where(np.isnan(sites.q_per_mw), sites.set_mvar, sites.q_per_mw * p_mw)
    q_mvar, dc_mw = given["q_mvar"].ravel(), given["dc_mw"].ravel()
    set_points = SetPoints(
        np.where(np.isnan(q_mvar) & ~holds, own_mvar, q_mvar),
        np.where(np.isnan(dc_mw), lines.p_mw, dc_mw),
        np.full(lines.node.shape, np.nan),
    )
    return OperatingPoint(p_mw, v.astype(complex), set_points)


def without_base_case(case: Case) -> list[Label]:
    """The units, other than slacks, for which the case gives no output."""
    network = case.require_network("a base case dispatch")
    missing = np.isnan(network.sites.base_case_mw) & ~further_slacks(network)
    missing[[island.units[island.slack_unit] for island in network.islands]] = False
    return case.fleet.names(missing)


def _base_case_outputs(case: Case) -> Floats:
    if missing := without_base_case(case):
        raise InputError(
            f"{case.name} has no base case output for unit {name_some(missing)}. Give a p_mw for "
            "each, or use --at optimum or --at FILE.",
            elements=missing,
        )
    network = case.require_network("a base case dispatch")
    p_mw, holding = np.nan_to_num(network.sites.base_case_mw), further_slacks(network)
    if not holding.any():
        return p_mw
    p_mw = by_dc_flow(network, p_mw, holding)
    return at_their_angles(
        case, p_mw, holding, lambda p: [state.point.flow for state in flows_at(case, p)]
    )[0]


def _balanced_by_slack(state: IslandState) -> IslandState:
    island, point = state.island, state.point
    flow, share = point.flow, island.single_slack()
    if (flow.share != share).any():
        flow = island.flow(point.p_mw, Flow.guess(island.equations, flow.v, share)) or flow
    p_mw = point.p_mw.copy()
    p_mw[island.slack_unit] += flow.imbalance_mw
    return replace(state, point=replace(point, p_mw=p_mw, flow=replace(flow, imbalance_mw=0.0)))
