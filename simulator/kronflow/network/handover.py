"""On a large network, method `newton` hands a cold start over to the interior point.

Newton's QPs are dense in the marginal units and the binding branches, so they are slow where those
are many. Both methods solve the same problem. If the interior point does not converge, `newton`
runs after all.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.island import Island
from kronflow.grid.network import Network
from kronflow.grid.power_flow import Flow
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.progress import Round
from kronflow.model.wording import Note
from kronflow.network.diagnosis import explain, out_of_range
from kronflow.network.overloads import overloaded_branches
from kronflow.network.state import End, IslandOutcome, Iterate

if TYPE_CHECKING:
    from kronflow.network.opf.solution import OpfSolution

_FEWEST_NODES, _FEWEST_WITH_LIMITS = 1000, 500
"""Below these, newton's own iterations are about as fast, and need less compiled code."""
_HANDED_OVER = (
    "On a network of this size, method newton hands over to the interior point, so the "
    "iterations shown are the interior point's."
)
_LOWEST_PLAUSIBLE_PU = 0.6
"""A voltage below this may belong to a solution on the lower branch of the PV curve."""


def is_worthwhile(case: Case, settings: Settings) -> bool:
    """Whether to hand over: not if newton's iterations are wanted, or PV buses may become PQ."""
    network = case.require_network("method newton")
    limited = case.line_limits and any(len(island.limits) for island in network.islands)
    large = network.size >= (_FEWEST_WITH_LIMITS if limited else _FEWEST_NODES)
    traced = getattr(settings, "trace", False)
    return large and not (traced or settings.max_rounds or case.enforce_q_limits)


def outcomes(case: Case, fleet: Fleet, settings: Settings) -> list[IslandOutcome] | None:
    """Each island's optimum, or None. Raises if the branch limits are infeasible."""
    from kronflow.network.opf.least_overload import find_least_overload
    from kronflow.network.opf.problem import Statement
    from kronflow.network.opf.solve import attempt
    from kronflow.solvers.engines.interior import FIXED_CENTRING, PREDICTOR_CORRECTOR

    network, line_limits = case.require_network("method newton"), case.line_limits
    state = partial(Statement, network, fleet, line_limits=line_limits, fixed_set_points=True)
    problem = state()
    found, converged = attempt(problem, settings, (PREDICTOR_CORRECTOR,))
    if converged:
        return (
            _by_island(network, fleet, found, line_limits, "optimal")
            if _is_plausible(found)
            else None
        )
    if not len(problem.rated_branch) or len(network.islands) > 1:
        return None
    if error := out_of_range(network.islands[0], fleet):
        raise error
    closest = find_least_overload(state, settings, (PREDICTOR_CORRECTOR, FIXED_CENTRING))
    if closest and _is_plausible(closest) and overloaded_branches(network, closest.v):
        closest = replace(closest, rounds=found.rounds)
        (outcome,) = _by_island(network, fleet, closest, line_limits, "overloaded")
        raise explain(network, fleet, outcome, "newton")
    return None


def _is_plausible(found: OpfSolution) -> bool:
    return bool(np.nanmin(np.abs(found.v)) > _LOWEST_PLAUSIBLE_PU)


def _by_island(
    network: Network, fleet: Fleet, found: OpfSolution, line_limits: bool, end: End
) -> list[IslandOutcome]:
    """A single island keeps the whole history. Of several, each gets only its last iteration."""
    outcomes: list[IslandOutcome] = []
    for island in network.islands:
        limits = island.limits if line_limits else island.limits.none()
        point = _iterate(network, island, found, line_limits)
        cost = float(fleet.costs.value(found.p_mw)[island.units].sum())
        last = Round(point.balance_price, cost, point.flow.loss_mw, found.rounds[-1].mismatch_mw)
        earlier = found.rounds[:-1] if len(network.islands) == 1 else ()
        rounds = (*earlier, replace(last, p_mw=point.p_mw)) if end == "optimal" else found.rounds
        notes = () if outcomes else (Note("handed_over", _HANDED_OVER),)
        outcomes.append(IslandOutcome(island, limits, point, end, rounds, notes=notes))
    return outcomes


def _iterate(network: Network, island: Island, found: OpfSolution, line_limits: bool) -> Iterate:
    flow = Flow.guess(island.equations, found.v[island.nodes], island.single_slack())
    price = float(found.node_prices[island.nodes[island.circuit.reference]].real)
    limit_prices, limits = np.zeros(0), island.limits
    if line_limits:
        second = network.links.ends[1, network.branches.link[limits.branch]]
        limit_prices = found.end_prices[limits.branch, (island.nodes[limits.node] == second) * 1]
    return Iterate(found.p_mw[island.units], flow.under(island.dependent_mva), price, limit_prices)
