"""Dispatch each island of a network with the chosen method."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.island import Island
from kronflow.grid.linear import SingularError, one_blas_thread
from kronflow.grid.unapplied import require_fixed_set_points
from kronflow.model.errors import ConvergenceError, Diagnosis, KronflowError
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.types import Floats
from kronflow.network import handover
from kronflow.network.diagnosis import explain, start_or_explain
from kronflow.network.methods import NETWORK_METHODS, imported, limits_enforced
from kronflow.network.reactive import flow_within_reactive_limits, within_reactive_limits
from kronflow.network.start import first_point, flow_by_any_means, warm_point
from kronflow.network.state import IslandOutcome, IslandState, Iterate


def dispatch_islands(
    case: Case,
    fleet: Fleet,
    method: str = "newton",
    settings: Settings = Settings(),  # noqa: B008 (it is frozen)
    *,
    warm: Sequence[IslandState] = (),
) -> list[IslandOutcome]:
    """The unchecked optimum of each island, or the reason that there is none.

    `fleet` is the case's, narrowed by its ramps. `warm` is an earlier answer on the same network.
    The case is without `--opf`, and the method has a loop.
    """
    network = case.require_network(f"method {method}")
    require_fixed_set_points(case)
    row = NETWORK_METHODS[method]
    loop, find_start = partial(imported(row.loop), settings), imported(row.start)
    if case.enforce_q_limits:
        loop = partial(within_reactive_limits, loop)
    line_limits = "branch" in limits_enforced(case, method)

    def solve(
        island: Island, earlier: Iterate | None, units: Fleet
    ) -> tuple[Floats, IslandOutcome]:
        start = find_start(island, units, earlier)
        outcome = loop(island, units, island.limits if line_limits else island.limits.none(), start)
        if outcome.end != "optimal":
            raise explain(network, units, outcome, method)
        return outcome.point.p_mw, outcome

    cold = method == "newton" and not warm and handover.is_worthwhile(case, settings)
    if cold and (found := handover.outcomes(case, fleet, settings)):
        return found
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
            if error.diagnosis and error.diagnosis.cause == "power_flow":
                hints = [n for n in case.notes if n.code == "unit_at_load_bus"]
                error.args = (" Also, ".join([str(error), *hints]),)
            if len(network.islands) > 1:
                error.within(f"In the island of slack bus {island.slack_bus}")
            raise
    return outcomes


def island_fleet(island: Island, fleet: Fleet, near_mw: Floats | float = 0.0) -> Fleet:
    """The island's units with finite ranges, which reach well beyond `near_mw`."""
    return _units_of(island, fleet).closed(max(island.size_mva, float(np.abs(near_mw).max())))


def _units_of(island: Island, fleet: Fleet) -> Fleet:
    return fleet if len(island.units) == len(fleet) else fleet.take(island.units)


def usual_start(island: Island, fleet: Fleet, earlier: Iterate | None) -> Iterate:
    point = None if earlier is None else warm_point(island, fleet, earlier)
    return point or first_point(island, fleet) or start_or_explain(island, fleet)


def flows_at(case: Case, p_mw: Floats) -> list[IslandState]:
    """Plain power flows. What each slack must add to its given output is the flow's imbalance."""
    if not case.opf:
        require_fixed_set_points(case)
    states = []
    for island in case.require_network("a power flow").islands:
        outputs = p_mw[island.units]
        flow = flow_by_any_means(island, outputs, island.single_slack())
        if flow is None:
            raise ConvergenceError(
                f"{case.name}: the AC power flow has no solution at these outputs. Use other "
                "outputs (--at optimum finds some).",
                diagnosis=Diagnosis("power_flow"),
            )
        state = IslandState(island, island.limits.none(), Iterate(outputs, flow, 0.0, np.zeros(0)))
        states.append(
            flow_within_reactive_limits(island, state.point) if case.enforce_q_limits else state
        )
    return states
