"""The power flow of a network at its optimum, its stock dispatch or one that the user gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.power_flow import Flow
from kronflow.io.tables.dispatches import read_dispatch
from kronflow.model.errors import InputError, name_some
from kronflow.model.types import Floats, Label
from kronflow.network.islands import dispatch_islands, flows_at
from kronflow.network.methods import choose_method
from kronflow.network.state import IslandState


def operating_point(case: Case, at: Any) -> tuple[list[IslandState], str]:
    """Each island's flow, with the slack unit taking up the balance; and the point in words."""
    if isinstance(at, str) and at == "optimum":
        states, words = optimum(case), "the optimum"
    elif isinstance(at, str) and at == "stock":
        states, words = flows_at(case, _stock(case)), "the stock dispatch"
    else:
        periods, p_mw = read_dispatch(at, case.fleet.labels, case.reading)
        if periods is not None:
            raise InputError("--at takes the outputs of one period, not a schedule.")
        states, words = flows_at(case, p_mw), "the given dispatch"
    return [_balanced_by_slack(state) for state in states], words


def optimum(case: Case) -> Sequence[IslandState]:
    case.require_costs()
    window = case.fleet.ramp_window()
    return dispatch_islands(case, window, choose_method("auto", window, on_network=True))


def without_stock(case: Case) -> list[Label]:
    """The units, other than slacks, for which the case gives no output."""
    network = case.require_network("a stock dispatch")
    missing = np.isnan(network.sites.stock_mw)
    missing[[island.units[island.slack_unit] for island in network.islands]] = False
    return case.fleet.names(missing)


def _stock(case: Case) -> Floats:
    if missing := without_stock(case):
        raise InputError(
            f"{case.name} has no stock output for unit {name_some(missing)}. Give their p_mw, or "
            "use --at optimum or --at FILE.",
            elements=missing,
        )
    return np.nan_to_num(case.require_network("a stock dispatch").sites.stock_mw)


def _balanced_by_slack(state: IslandState) -> IslandState:
    island, point = state.island, state.point
    flow, share = point.flow, island.single_slack()
    if (flow.share != share).any():
        flow = island.flow(point.p_mw, Flow.guess(island.equations, flow.v, share)) or flow
    p_mw = point.p_mw.copy()
    p_mw[island.slack_unit] += flow.imbalance_mw
    return replace(state, point=replace(point, p_mw=p_mw, flow=replace(flow, imbalance_mw=0.0)))
