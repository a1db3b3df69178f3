"""Dispatch each island of a network with the chosen method."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from kronflow.grid.island import Island
from kronflow.grid.linear import SingularError
from kronflow.grid.meters import Meters
from kronflow.model.errors import (
    ConvergenceError,
    Diagnosis,
    InputError,
    KronflowError,
    name_some,
)
from kronflow.model.fleet import Fleet
from kronflow.model.problem import Settings
from kronflow.studies.case import Case
from kronflow.studies.network.classic_loop import classic_loop
from kronflow.studies.network.diagnosis import explain, start_or_explain
from kronflow.studies.network.local_model import Point
from kronflow.studies.network.newton_loop import Descent, Loop, descend
from kronflow.studies.network.nonconvex_loop import convex_stand_in, nonconvex_loop
from kronflow.studies.network.reactive import within_reactive_limits
from kronflow.studies.network.start import first_point, warm_point

HOLD_LINE_LIMITS = ("newton", "global")


def settle(
    case: Case,
    fleet: Fleet,
    method: str = "newton",
    settings: Settings = Settings(),  # noqa: B008 (it is frozen)
    *,
    decoupled: bool = False,
    warm: Sequence[Descent] = (),
) -> list[Descent]:
    """The unchecked optimum of each island, or the reason that there is none.

    `fleet` is the case's, narrowed by its ramps. `warm` is an earlier answer on the same network.
    """
    network = case.require_network(f"method {method}")
    loop = _loop_for(method, settings, decoupled)
    if case.enforce_q_limits:
        loop = partial(within_reactive_limits, loop)
    descents = []
    for number, island in enumerate(network.islands):
        units = island_fleet(island, fleet)
        held = case.line_limits and method in HOLD_LINE_LIMITS
        try:
            start = _start(island, units, method, warm[number].point if warm else None)
            descent = loop(island, units, island.meters if held else island.meters.none(), start)
            if descent.end != "optimal":
                raise explain(network, units, descent, method)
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
        _refuse_unbounded(fleet.take(island.units), units, descent)
        descents.append(descent)
    return descents


def island_fleet(island: Island, fleet: Fleet) -> Fleet:
    """The island's units, with open-ended ranges closed far beyond any sensible output."""
    units = fleet if len(island.units) == len(fleet) else fleet.take(island.units)
    ends = np.abs([units.p_min_mw, units.p_max_mw])
    forced = np.abs(np.clip(0, units.p_min_mw, units.p_max_mw)).sum()
    far_mw = 10 * (np.abs(island.load_mva - island.fixed_mva).sum() + forced)
    far_mw = max(far_mw, 2 * ends[ends < 1e5].sum(), 1.0)
    if (ends <= far_mw).all():
        return units
    return units.within(np.full(len(units), -far_mw), np.full(len(units), far_mw))


def _loop_for(method: str, settings: Settings, decoupled: bool) -> Loop:
    if method == "global":
        return partial(nonconvex_loop, settings)
    if method != "newton":
        return partial(classic_loop, method, decoupled, settings)

    def newton(island: Island, fleet: Fleet, meters: Meters, start: Point) -> Descent:
        return descend(island, fleet, meters, start, settings.max_rounds)

    return newton


def _start(island: Island, fleet: Fleet, method: str, earlier: Point | None) -> Point:
    if method == "global":
        fleet = convex_stand_in(fleet)
    point = None if earlier is None else warm_point(island, fleet, earlier)
    return point or first_point(island, fleet) or start_or_explain(island, fleet)


def _refuse_unbounded(given: Fleet, closed: Fleet, descent: Descent) -> None:
    p_mw = descent.point.p_mw
    runaway = (p_mw >= closed.p_max_mw) & (given.p_max_mw > closed.p_max_mw)
    runaway |= (p_mw <= closed.p_min_mw) & (given.p_min_mw < closed.p_min_mw)
    if runaway.any():
        raise InputError(
            f"The cost has no minimum: unit {name_some(given.names(runaway))} would run without "
            "bound. Give it min_p_mw and max_p_mw.",
            elements=given.names(runaway),
        )
