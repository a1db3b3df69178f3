"""The power flow of a network at its optimum, in its base case, or at a given dispatch."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.operating_point import OperatingPoint, SetPoints
from kronflow.grid.power_flow import Flow
from kronflow.grid.timeline import Timeline
from kronflow.io.tables.dispatches import read_dispatch, read_set_points
from kronflow.model.errors import InputError, name_some
from kronflow.model.number_formats import each_of
from kronflow.model.options import Settings
from kronflow.model.types import Floats, Label
from kronflow.model.wording import Note, naming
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
        wanted = with_set_points(case, p_mw, read_given_set_points(case, source))
        case, set_points = replace(case, network=network.at_set_points(wanted)), wanted.set_points
    states = flows_at(case, p_mw)
    return states, replace(operating_point_of(network, states), set_points=set_points)


def with_set_points(case: Case, p_mw: Floats, given: dict[str, Floats]) -> OperatingPoint:
    """One period of `read_set_points`, filled in from the case. Its `v` has only magnitudes."""
    network = case.require_network("set-points")
    sites, lines, is_regulated = network.sites, network.dc_lines, network.sites.holds_voltage
    node = np.append(network.unit_node[is_regulated], lines.node)
    vm_pu = np.append(given["vm_pu"].ravel()[is_regulated], given["dc_vm_pu"])
    v, known = np.append(np.nan_to_num(network.vm_set_pu, nan=1.0), np.nan), ~np.isnan(vm_pu)
    v[node[known]] = vm_pu[known]
    if (wrong := known & ((np.abs(v[node] - vm_pu) > 1e-9) | (vm_pu <= 0))).any():
        buses = [
            network.bus_labels[bus] for bus in np.append(sites.bus[is_regulated], lines.bus)[wrong]
        ]
        where = naming(buses, "[bus|each of buses] {}")
        raise InputError(
            f"The dispatch must give {where} one positive vm_pu. Correct it.",
            elements=buses,
        )
    own_mvar = np.where(np.isnan(sites.q_per_mw), sites.set_mvar, sites.q_per_mw * p_mw)
    q_mvar, dc_mw = given["q_mvar"].ravel(), given["dc_mw"].ravel()
    set_points = SetPoints(
        np.where(np.isnan(q_mvar) & ~is_regulated, own_mvar, q_mvar),
        np.where(np.isnan(dc_mw), lines.p_mw, dc_mw),
        np.full(lines.node.shape, np.nan),
    )
    return OperatingPoint(p_mw, v.astype(complex), set_points)


def case_at_set_points(
    timeline: Timeline, t: int, p_mw: Floats, given: dict[str, Floats]
) -> tuple[Case, OperatingPoint]:
    """Period t of a given schedule under `--opf`. `given` has the set-points of every period."""
    case, topology = timeline.case_at(t), timeline.topology(t)
    now = {
        name: values[..., t, topology.dc_lines if name.startswith("dc_") else topology.units]
        for name, values in given.items()
    }
    point = with_set_points(case, p_mw[t, topology.units], now)
    return replace(case, network=case.require_network("set-points").at_set_points(point)), point


def unused_set_point_notes(case: Case, given: dict[str, Floats]) -> tuple[Note, ...]:
    """Voltages that are given but not used without `--opf`; with it, DC lines that are not given.

    `given` is from `read_set_points`, for one period or for many.
    """
    network = case.require_network("set-points")
    if case.opf:
        is_missing = np.atleast_2d(np.isnan(given["dc_mw"])).all(axis=0)
        if not (lines := network.dc_lines.labels[is_missing].tolist()):
            return ()
        words = (
            f"No transfer is given for {name_some(lines)}, so the case's own transfers and "
            "voltages are used there. A result.json has them, and a units.csv does not."
        )
        return (Note("dc_line_not_given", words),)
    vm_pu = np.atleast_2d(given["vm_pu"])
    differs = ((np.abs(vm_pu - network.sites.vm_set_pu) > 1e-6) & (vm_pu > 0)).any(axis=0)
    if case.enforce_q_limits or not differs.any():
        return ()
    units = each_of("unit", case.fleet.names(np.flatnonzero(differs)))
    words = (
        f"The voltage given for {units} differs from the case's set-point, and is used only "
        "with --opf."
    )
    return (Note("set_points_unused", words),)


def read_given_set_points(case: Case, source: Any) -> dict[str, Floats]:
    return read_set_points(source, case.fleet.named_labels, case.dc_labels, case.reading)


def default_point(case: Case) -> str:
    """The optimum; or the base case, if it has outputs and there are no costs to optimise."""
    return "stock" if case.uncosted and not without_base_case(case) else "optimum"


def without_base_case(case: Case) -> list[Label]:
    """The units, other than slacks, for which the case gives no output."""
    network = case.require_network("a base case dispatch")
    missing = np.isnan(network.sites.base_case_mw) & ~further_slacks(network)
    missing[[island.units[island.slack_unit] for island in network.islands]] = False
    return case.fleet.names(missing)


def _base_case_outputs(case: Case) -> Floats:
    if missing := without_base_case(case):
        raise InputError(
            f"{case.name} has no base case output for {naming(missing, 'unit[|s] {}')}. Give "
            "a p_mw for each, or use --at optimum or --at FILE.",
            elements=missing,
        )
    network = case.require_network("a base case dispatch")
    p_mw, keeps_angle = np.nan_to_num(network.sites.base_case_mw), further_slacks(network)
    if not keeps_angle.any():
        return p_mw
    p_mw = by_dc_flow(network, p_mw, keeps_angle)
    return at_their_angles(
        case, p_mw, keeps_angle, lambda p: [state.point.flow for state in flows_at(case, p)]
    )[0]


def _balanced_by_slack(state: IslandState) -> IslandState:
    island, point = state.island, state.point
    flow, share = point.flow, island.single_slack()
    if (flow.share != share).any():
        flow = island.flow(point.p_mw, Flow.guess(island.equations, flow.v, share)) or flow
    p_mw = point.p_mw.copy()
    p_mw[island.slack_unit] += flow.imbalance_mw
    return replace(state, point=replace(point, p_mw=p_mw, flow=replace(flow, imbalance_mw=0.0)))
