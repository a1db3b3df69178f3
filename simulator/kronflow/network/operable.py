"""What holds every limit: the interior point, alone or within pieces that `global` picks."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.network import Network
from kronflow.grid.operating_point import OperatingPoint
from kronflow.grid.power_flow import Flow
from kronflow.grid.unapplied import require_fixed_set_points
from kronflow.model.errors import ConvergenceError, Diagnosis, InfeasibleError, InputError
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.problem import Solution
from kronflow.model.types import Floats
from kronflow.network.islands import island_fleet
from kronflow.network.methods import limits_held
from kronflow.network.nonconvex import (
    DEFAULT_SECONDS,
    MOST_CHOICES,
    choice_notes,
    choose_outputs,
    convex_stand_in,
    half_of_what_is_left,
    smooth_pieces,
)
from kronflow.network.opf.solution import OpfSolution
from kronflow.network.opf.solve import solve_opf
from kronflow.network.solution import NetworkSolution
from kronflow.network.state import IslandState, Iterate

_MOST_TANGENTS = 25


def convex(case: Case, settings: Settings) -> NetworkSolution:
    if case.enforce_q_limits:
        raise InputError(
            "Method interior_point does not give up set-points. Use --opf in place of "
            "--enforce-q-limits, or --method newton."
        )
    if not case.opf:
        require_fixed_set_points(case)
    return as_solution(case, _solve(case, case.fleet.ramp_window(), settings))


def fixed_set_point_cost(case: Case) -> float | None:
    """Of the same case without `--opf`; None if one try finds no dispatch."""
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
        held=limits_held(case, "interior_point"),
        rounds=found.rounds,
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
    """As without `--opf`, but the set-points move with each choice of pieces."""
    fleet = case.fleet.ramp_window()
    deadline = time.monotonic() + (settings.time_limit or DEFAULT_SECONDS)
    latest = _solve(case, convex_stand_in(fleet), settings)
    if not fleet.nonconvex():
        return as_solution(case, latest)
    rounds, best, least = latest.rounds, None, np.inf
    tried: set[bytes] = set()
    cut_short = interrupted = unsettled = False
    try:
        while len(tried) < MOST_CHOICES:
            if best and (interrupted or time.monotonic() > deadline):
                cut_short = True
                break
            before = least
            choices, searches = _choices(
                case, fleet, latest, half_of_what_is_left(settings, deadline)
            )
            cut_short = any(search.status != "optimal" for search in searches)
            interrupted = any(search.interrupted for search in searches)
            for p_mw in choices:
                pieces = smooth_pieces(fleet, p_mw)
                if (key := pieces.p_min_mw.tobytes() + pieces.p_max_mw.tobytes()) in tried:
                    continue
                tried.add(key)
                with suppress(ConvergenceError):
                    found, settled = _within_pieces(case, pieces, p_mw, settings)
                    rounds += found.rounds
                    if (cost := fleet.cost(found.p_mw) + float(found.other_cost)) < least:
                        best, least, unsettled = found, cost, not settled
            if best is None or least == before:
                break
            latest = best
    except KeyboardInterrupt:
        cut_short = interrupted = True
    if best is None:
        if interrupted:
            raise KeyboardInterrupt
        raise ConvergenceError(
            "No feasible dispatch found: no choice among the units' allowed ranges that was tried "
            "holds every limit. Change the load a little, or use --ignore zones.",
            rounds=rounds,
            diagnosis=Diagnosis("zones"),
        )
    return replace(
        as_solution(case, replace(best, rounds=(*rounds, best.rounds[-1]))),
        status="feasible" if cut_short or unsettled else "locally_optimal",
        notes=choice_notes(cut_short or unsettled),
        interrupted=interrupted,
    )


def _solve(case: Case, fleet: Fleet, settings: Settings, diagnose: bool = True) -> OpfSolution:
    return solve_opf(
        case.require_network("the interior point"),
        fleet,
        settings,
        hold_lines=case.line_limits,
        fixed_set_points=not case.opf,
        diagnose=diagnose,
    )


def _choices(
    case: Case, fleet: Fleet, near: OpfSolution, settings: Settings
) -> tuple[list[Floats], list[Solution]]:
    """The global optimum of the local model, which knows no voltage limits. So also the outputs
    that do hold them, and those with every unit that is inside a zone sent to its far side.

    With them come the searches of the local model.
    """
    network, across = case.require_network("method global"), near.p_mw.copy()
    for unit, zones in fleet.zones.items():
        for low, high in zones:
            if low < across[unit] < high:
                across[unit] = high if across[unit] - low < high - across[unit] else low
    choices, searches = [near.p_mw, across], []
    with suppress(InfeasibleError, ConvergenceError):
        for state in states_at(network, near.point):
            island = state.island
            limits = island.limits if case.line_limits else state.limits
            point = replace(state.point, limit_prices=np.zeros(len(limits)))
            units = island_fleet(island, fleet, point.p_mw)
            searches.append(choose_outputs(island, units, limits, point, settings))
        choices.insert(0, network.by_unit([search.p_mw for search in searches]))
    return choices, searches


def _within_pieces(
    case: Case, pieces: Fleet, p_mw: Floats, settings: Settings
) -> tuple[OpfSolution, bool]:
    """What is concave lies below its tangent, so each solve with fresh tangents is cheaper.

    Also returns whether the outputs came to rest.
    """
    for _ in range(_MOST_TANGENTS):
        inside = np.clip(p_mw, pieces.p_min_mw + 1e-7, pieces.p_max_mw - 1e-7)
        found = _solve(case, _with_tangents(pieces, inside), settings, diagnose=False)
        if np.abs(found.p_mw - p_mw).max() < 1e-6 or not pieces.nonconvex():
            return found, True
        p_mw = found.p_mw
    return found, False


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
