"""The power flow of a network at its optimum, its stock dispatch or one that the user gives."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.flow_limits import FlowLimits
from kronflow.grid.island import Island
from kronflow.grid.power_flow import Flow
from kronflow.io.tables.dispatches import read_dispatch
from kronflow.model.errors import ConvergenceError, Diagnosis, InputError, name_some
from kronflow.model.fleet import Fleet
from kronflow.model.types import Floats, Label
from kronflow.network.islands import dispatch_islands
from kronflow.network.local_model import Iterate
from kronflow.network.newton import IslandOutcome
from kronflow.network.reactive import within_reactive_limits
from kronflow.network.start import flow_by_any_means
from kronflow.solvers.methods import choose_method


def operating_point(case: Case, at: Any) -> tuple[list[IslandOutcome], str]:
    """Each island's flow, with the slack unit taking up the balance; and the point in words."""
    if isinstance(at, str) and at == "optimum":
        outcomes, words = optimum(case), "the optimum"
    elif isinstance(at, str) and at == "stock":
        outcomes, words = flows_at(case, _stock(case)), "the stock dispatch"
    else:
        periods, p_mw = read_dispatch(at, case.fleet.labels, case.reading)
        if periods is not None:
            raise InputError("--at takes the outputs of one period, not a schedule.")
        outcomes, words = flows_at(case, p_mw), "the given dispatch"
    return [_balanced_by_slack(outcome) for outcome in outcomes], words


def optimum(case: Case) -> list[IslandOutcome]:
    case.require_costs()
    window = case.fleet.ramp_window()
    return dispatch_islands(case, window, choose_method("auto", window, on_network=True))


def without_stock(case: Case) -> list[Label]:
    """The units, other than slacks, for which the case gives no output."""
    network = case.require_network("a stock dispatch")
    missing = np.isnan(network.sites.stock_mw)
    missing[[island.units[island.slack_unit] for island in network.islands]] = False
    return case.fleet.names(missing)


def flows_at(case: Case, p_mw: Floats) -> list[IslandOutcome]:
    """Plain power flows. What each slack must add to its given output is the flow's imbalance."""
    outcomes = []
    for island in case.require_network("a power flow").islands:
        outputs = p_mw[island.units]
        flow = flow_by_any_means(island, outputs, island.single_slack())
        if flow is None:
            raise ConvergenceError(
                f"{case.name}: the AC power flow has no solution at these outputs. Use other "
                "outputs (--at optimum finds some), or lower the load.",
                diagnosis=Diagnosis("power_flow"),
            )
        fixed = Fleet.of(p_min_mw=outputs, p_max_mw=outputs)
        task = (island, fixed, island.limits.none(), Iterate(outputs, flow, 0.0, np.zeros(0)))
        outcomes.append(
            within_reactive_limits(_stay, *task) if case.enforce_q_limits else _stay(*task)
        )
    return outcomes


def _stay(island: Island, _: Fleet, limits: FlowLimits, point: Iterate) -> IslandOutcome:
    return IslandOutcome("optimal", island, limits, point, (), "feasible")


def _stock(case: Case) -> Floats:
    if missing := without_stock(case):
        raise InputError(
            f"{case.name} has no stock output for unit {name_some(missing)}. Give their p_mw, or "
            "use --at optimum or --at FILE.",
            elements=missing,
        )
    return np.nan_to_num(case.require_network("a stock dispatch").sites.stock_mw)


def _balanced_by_slack(outcome: IslandOutcome) -> IslandOutcome:
    island, point = outcome.island, outcome.point
    flow, share = point.flow, island.single_slack()
    if (flow.share != share).any():
        flow = island.flow(point.p_mw, Flow.guess(island.equations, flow.v, share)) or flow
    p_mw = point.p_mw.copy()
    p_mw[island.slack_unit] += flow.imbalance_mw
    return replace(outcome, point=replace(point, p_mw=p_mw, flow=replace(flow, imbalance_mw=0.0)))
