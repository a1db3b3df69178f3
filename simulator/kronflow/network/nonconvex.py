"""Method `global` at fixed voltage set-points, one island at a time.

The global solver chooses the pieces on a local model with quadratic losses and linear flow limits.
Method `newton` then finds the AC optimum within them. This repeats until a choice comes up again.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, product
from math import prod

import numpy as np

from kronflow.grid import sensitivity
from kronflow.grid.flow_limits import FlowLimits
from kronflow.grid.island import Island
from kronflow.model.errors import ConvergenceError, InfeasibleError, KronflowError
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import Settings
from kronflow.model.problem import LinearLimits, Problem, Solution
from kronflow.model.types import Floats
from kronflow.network.islands import usual_start
from kronflow.network.local_model import NetworkModel
from kronflow.network.newton import newton_loop
from kronflow.network.piece_search import PieceSearch, PieceTrial, Proposal, convex_stand_in
from kronflow.network.start import move_outputs
from kronflow.network.state import IslandOutcome, Iterate
from kronflow.solvers.nonconvex import global_search

_MOST_COMBINATIONS = 256


def convex_start(island: Island, fleet: Fleet, earlier: Iterate | None) -> Iterate:
    return usual_start(island, convex_stand_in(fleet), earlier)


def loop(
    settings: Settings, island: Island, fleet: Fleet, limits: FlowLimits, start: Iterate
) -> IslandOutcome:
    search = _IslandSearch(island, fleet, limits, settings)
    relaxed = newton_loop(island, convex_stand_in(fleet), limits, start, settings.max_rounds)
    if relaxed.end != "optimal" or not fleet.nonconvex():
        return relaxed
    best = search.run(relaxed, relaxed.rounds).point
    last = best.rounds[-1]  # The history ends at the answer.
    return replace(
        best,
        rounds=search.rounds if search.rounds[-1] is last else (*search.rounds, last),
        status=search.status,
        notes=search.notes,
        interrupted=search.interrupted,
    )


_Trial = PieceTrial[IslandOutcome]


class _IslandSearch(PieceSearch[IslandOutcome]):
    def __init__(
        self, island: Island, fleet: Fleet, limits: FlowLimits, settings: Settings
    ) -> None:
        super().__init__(fleet, settings)
        self.island, self.limits = island, limits

    def propose(self, near: IslandOutcome, settings: Settings) -> Proposal | None:
        model = self.island, self.fleet, self.limits, near.point
        try:
            choice = choose_outputs(*model, settings)
        except (InfeasibleError, ConvergenceError) as error:
            return None if self.best else _in_any_ranges(*model, error, self.deadline)
        return Proposal([choice.p_mw], choice.status != "optimal", choice.interrupted)

    def solve_within(self, pieces: Fleet, p_mw: Floats, near: IslandOutcome) -> _Trial | None:
        p_mw = np.clip(p_mw, pieces.p_min_mw, pieces.p_max_mw)
        if (start := move_outputs(self.island, near.point, p_mw)) is None:
            return None
        found = newton_loop(self.island, pieces, self.limits, start, self.settings.max_rounds)
        cost = found.rounds[-1].cost if found.end == "optimal" else np.inf
        return PieceTrial(found, cost, found.rounds)

    def next_centre(self, trials: Sequence[_Trial]) -> _Trial | None:
        """Even a costlier or infeasible trial corrects the local model where it was wrong."""
        return trials[-1] if trials else None


def _in_any_ranges(
    island: Island,
    fleet: Fleet,
    limits: FlowLimits,
    near: Iterate,
    error: KronflowError,
    deadline: float,
) -> Proposal:
    """When the local model is infeasible, try each combination of allowed ranges in AC.

    The model's `error` stands only if every combination is infeasible in AC as well.
    """
    smooth, zoned = convex_stand_in(fleet), list(fleet.zones)
    choices = [fleet.allowed(unit) for unit in zoned]
    untried, all_converged, feasible = prod(map(len, choices)), True, []
    for ranges in islice(product(*choices), _MOST_COMBINATIONS):
        if time.monotonic() > deadline:
            break
        untried -= 1
        low, high = fleet.p_min_mw.copy(), fleet.p_max_mw.copy()
        low[zoned], high[zoned] = np.reshape(ranges, (-1, 2)).T
        start = move_outputs(island, near, np.clip(near.p_mw, low, high))
        units = smooth.within(low, high)
        found = None if start is None else newton_loop(island, units, limits, start)
        all_converged &= found is not None and found.end != "not_converged"
        if found and found.end == "optimal":
            feasible.append(found.point.p_mw)
    if feasible:
        return Proposal([min(feasible, key=fleet.cost)], stopped_early=untried > 0)
    if all_converged and not untried and isinstance(error, InfeasibleError):
        raise error.within("No feasible dispatch found in any of the allowed ranges") from None
    raise ConvergenceError(
        "No feasible dispatch found, though not every combination of the allowed ranges could be "
        f"tried on the network. On its local model: {error}",
        elements=error.elements,
        diagnosis=error.diagnosis,
    ) from None


def choose_outputs(
    island: Island, fleet: Fleet, limits: FlowLimits, point: Iterate, settings: Settings
) -> Solution:
    """Solve the local model globally, adding each flow limit that its answer would violate."""
    flow, p_mw = point.flow, point.p_mw
    values, vectors = np.linalg.eigh(sensitivity.Lagrangian(flow).hessian(island.unit_node))
    hessian = (vectors * np.maximum(values, 0)) @ vectors.T
    model = NetworkModel(island, limits, point, limits.excess(flow.v))
    loss_mw = p_mw.sum() + flow.imbalance_mw - island.demand_mw
    loss = LossFormula.around(p_mw, loss_mw, 1 - model.delivery, hessian)
    while True:
        margin = model.margin + model.rows @ p_mw
        rows = LinearLimits(model.rows, margin) if len(margin) else None
        choice = global_search.solve(Problem(fleet, island.demand_mw, loss, rows), settings)
        if not model.add_violated_limits(choice.p_mw - p_mw):
            return choice
