"""The cost on a network of a dispatch that ignores losses, under the same limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from kronflow.model.fleet import Fleet
from kronflow.network.islands import island_fleet
from kronflow.network.local_model import BlindModel
from kronflow.network.newton import price_scale
from kronflow.network.start import lossless_dispatch
from kronflow.network.state import IslandState
from kronflow.solvers.merit_order import Segments
from kronflow.solvers.newton_step import Subproblem

_MAX_ITERATIONS = 60


def loss_blind_cost(fleet: Fleet, states: Sequence[IslandState]) -> float | None:
    costs = [_on_island(island_fleet(each.island, fleet, each.point.p_mw), each) for each in states]
    return None if None in costs else sum(filter(None, costs), 0.0)


def _on_island(fleet: Fleet, state: IslandState) -> float | None:
    island, limits, point = state.island, state.limits, state.point
    segments, scale = Segments.of(fleet), price_scale(fleet, point.p_mw)
    for number in range(_MAX_ITERATIONS):
        excess = limits.excess(point.flow.v)
        model = BlindModel(island, limits, point, excess)
        p_mw, price = lossless_dispatch(fleet, point.p_mw.sum() + point.flow.imbalance_mw)
        point = replace(point, balance_price=price)
        if model.add_violated_limits(p_mw - point.p_mw) or len(model.margin):
            # Without curvature, linear costs can cycle between vertices.
            damping = 1e-7 * scale * 2.0 ** min(max(number - 5, 0), 34)
            step = Subproblem(fleet, segments, point.p_mw, model, damping).solve(1e3 * scale, scale)
            if step is None:
                return None
            p_mw = point.p_mw + step.move_mw
            point = replace(
                point,
                balance_price=step.balance_price,
                limit_prices=model.by_limit(step.row_prices),
            )
        cost = fleet.cost(point.p_mw)
        feasible = abs(point.flow.imbalance_mw) < 1e-6 and excess.max(initial=0) < 1e-4
        if feasible and abs(cost - fleet.cost(p_mw)) <= 1e-9 * abs(cost) + 1e-5 * scale:
            return cost
        trials = (point.p_mw + part * (p_mw - point.p_mw) for part in (1, 0.3, 0.1))
        flows = ((trial, island.flow(trial, point.flow)) for trial in trials)
        reached = next(((trial, flow) for trial, flow in flows if flow is not None), None)
        if reached is None:
            return None
        point = replace(point, p_mw=reached[0], flow=reached[1])
    return None
