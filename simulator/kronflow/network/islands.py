"""Dispatch each island of a network with the chosen method."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.flow_limits import FlowLimits
from kronflow.grid.island import Island
from kronflow.grid.linear import SingularError, one_blas_thread
from kronflow.model.errors import (
    ConvergenceError,
    Diagnosis,
    KronflowError,
)
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.types import Floats
from kronflow.network.classic import classic_loop
from kronflow.network.diagnosis import explain, start_or_explain
from kronflow.network.local_model import Iterate
from kronflow.network.newton import IslandOutcome, Loop, newton_loop
from kronflow.network.nonconvex import convex_stand_in, nonconvex_loop
from kronflow.network.reactive import within_reactive_limits
from kronflow.network.start import first_point, warm_point


def holds_line_limits(case: Case, method: str) -> bool:
    return case.line_limits and method in ("newton", "global")


def dispatch_islands(
    case: Case,
    fleet: Fleet,
    method: str = "newton",
    settings: Settings = Settings(),  # noqa: B008 (it is frozen)
    *,
    warm: Sequence[IslandOutcome] = (),
) -> list[IslandOutcome]:
    """The unchecked optimum of each island, or the reason that there is none.

    `fleet` is the case's, narrowed by its ramps. `warm` is an earlier answer on the same network.
    """
    network = case.require_network(f"method {method}")
    loop = _loop_for(method, settings)
    if case.enforce_q_limits:
        loop = partial(within_reactive_limits, loop)
    held = holds_line_limits(case, method)

    def solve(
        island: Island, earlier: Iterate | None, units: Fleet
    ) -> tuple[Floats, IslandOutcome]:
        start = _start(island, units, method, earlier)
        outcome = loop(island, units, island.limits if held else island.limits.none(), start)
        if outcome.end != "optimal":
            raise explain(network, units, outcome, method)
        return outcome.point.p_mw, outcome

    outcomes = []
    for number, island in enumerate(network.islands):
        on_island = partial(solve, island, warm[number].point if warm else None)
        try:
            with one_blas_thread():
                outcomes.append(_units_of(island, fleet).solve_closed(island.size_mva, on_island))
        except SingularError as error:
            raise ConvergenceError(
                "No feasible dispatch found: the power flow Jacobian is singular. Check for "
                "branches whose impedances cancel.",
                diagnosis=Diagnosis("power_flow"),
            ) from error
        except KronflowError as error:
            if len(network.islands) > 1:
                error.args = (f"In the island of slack bus {island.slack_bus}: {error}",)
            raise
    return outcomes


def island_fleet(island: Island, fleet: Fleet, near_mw: Floats | float = 0.0) -> Fleet:
    """The island's units with finite ranges, which leave ample room around `near_mw`."""
    return _units_of(island, fleet).closed(max(island.size_mva, float(np.abs(near_mw).max())))


def _units_of(island: Island, fleet: Fleet) -> Fleet:
    return fleet if len(island.units) == len(fleet) else fleet.take(island.units)


def _loop_for(method: str, settings: Settings) -> Loop:
    if method == "global":
        return partial(nonconvex_loop, settings)
    if method != "newton":
        return partial(classic_loop, method, settings)

    def newton(island: Island, fleet: Fleet, limits: FlowLimits, start: Iterate) -> IslandOutcome:
        return newton_loop(island, fleet, limits, start, settings.max_rounds)

    return newton


def _start(island: Island, fleet: Fleet, method: str, earlier: Iterate | None) -> Iterate:
    if method == "global":
        fleet = convex_stand_in(fleet)
    point = None if earlier is None else warm_point(island, fleet, earlier)
    return point or first_point(island, fleet) or start_or_explain(island, fleet)
