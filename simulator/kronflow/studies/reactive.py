"""Reactive limits: a node whose units run out of Mvar gives up its voltage, and may get it back.

The optimum can lie just where a node changes over, at its Mvar limit and its set-point at once.
Such a node would switch for ever, so the third time that it asks for its voltage back it keeps
it, and its Mvar range becomes a limit on the dispatch.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kronflow.grid.circuit import Equations
from kronflow.grid.island import Island
from kronflow.grid.meters import REACTIVE_DOWN, REACTIVE_UP, Meters
from kronflow.grid.power_flow import Flow
from kronflow.model.errors import ConvergenceError, Diagnosis, name_some
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Ints
from kronflow.studies.local_model import Point
from kronflow.studies.newton_loop import Descent, Loop
from kronflow.studies.start import follow

_MVAR_TOLERANCE = 1e-5
_VOLTAGE_TOLERANCE_PU = 1e-8
_RETURNS_BEFORE_PINNING = 3


def within_reactive_limits(
    loop: Loop, island: Island, fleet: Fleet, meters: Meters, start: Point
) -> Descent:
    """Run `loop`, switch nodes, and repeat until no node wants to switch."""
    side = np.zeros(island.circuit.size, dtype=np.intp)
    returns = np.zeros_like(side)
    descent = loop(island, fleet, meters, start)
    rounds = descent.rounds
    while descent.end != "unsettled":
        pinned = returns >= _RETURNS_BEFORE_PINNING
        wanted = np.where(pinned, 0, _wanted_sides(island, descent.point.flow, side))
        if (wanted == side).all():
            break
        returns += (side != 0) & (wanted == 0)
        pinned = returns >= _RETURNS_BEFORE_PINNING
        switched, point = _switch(island, wanted, fleet, descent.point)
        limits = meters.joined(mvar_meters(island, pinned)) if pinned.any() else meters
        side, descent = wanted, loop(switched, fleet, limits, point)
        rounds += descent.rounds
    stuck = (side == 0) & (_wanted_sides(island, descent.point.flow, side) != 0)
    if descent.end == "optimal" and stuck.any():
        raise _no_solution(island, stuck, "their units switch back and forth")
    return replace(descent, rounds=rounds)


def _wanted_sides(island: Island, flow: Flow, side: Ints) -> Ints:
    """1 for a node at its upper Mvar limit, -1 at its lower, 0 for one that holds its voltage."""
    q_mvar = island.held_mvar(flow)
    over = (q_mvar > island.q_max_mvar + _MVAR_TOLERANCE).astype(np.intp)
    over -= q_mvar < island.q_min_mvar - _MVAR_TOLERANCE
    can_switch = island.equations.holds & island.at_nodes(np.ones(len(island.units))).astype(bool)
    can_switch[island.circuit.reference] = False
    recovered = side * (np.abs(flow.v) - island.equations.vm_set_pu) > _VOLTAGE_TOLERANCE_PU
    recovered &= island.q_max_mvar > island.q_min_mvar
    return np.where(side == 0, over * can_switch, side * ~recovered)


def _switch(island: Island, side: Ints, fleet: Fleet, point: Point) -> tuple[Island, Point]:
    """The island with these nodes at their limits, and a solved flow of it."""
    released = np.where(side > 0, island.q_max_mvar, np.where(side < 0, island.q_min_mvar, 0.0))
    equations = Equations(island.circuit, np.where(side == 0, island.equations.vm_set_pu, np.nan))
    switched = replace(
        island,
        equations=equations,
        fixed_mva=island.fixed_mva + 1j * released,
        released_mvar=released,
    )
    guess = Flow.guess(equations, point.flow.v, point.flow.share)
    p_mw, flow = point.p_mw, switched.flow(point.p_mw, guess)
    if flow is None:
        props = guess.injections - switched.schedule(p_mw)
        propped = replace(switched, fixed_mva=switched.fixed_mva + props)
        done, p_mw, flow = follow(propped, switched, fleet, p_mw, guess)
        if done < 1:
            raise _no_solution(island, side != 0, "the voltage collapses once they give way")
    return switched, replace(point, p_mw=p_mw, flow=flow)


def mvar_meters(island: Island, pinned: Bools) -> Meters:
    nodes = np.flatnonzero(pinned)
    others = (island.fixed_mva - island.load_mva).imag[nodes]
    limit = np.concatenate([island.q_max_mvar[nodes] + others, -island.q_min_mvar[nodes] - others])
    finite = np.isfinite(limit)
    node, axis = np.tile(nodes, 2)[finite], np.repeat([REACTIVE_UP, REACTIVE_DOWN], len(nodes))
    return Meters(
        node=node,
        currents=island.circuit.ybus[node],
        axis=axis[finite],
        limit=limit[finite],
        by_current=np.zeros(len(node), dtype=bool),
        branch=np.full(len(node), -1),
    )


def _no_solution(island: Island, nodes: Bools, why: str) -> ConvergenceError:
    buses = [bus for node in np.flatnonzero(nodes) if (bus := island.node_labels[node]) is not None]
    return ConvergenceError(
        f"No feasible dispatch found within the reactive limits at bus {name_some(buses)}: {why}. "
        "Widen those limits, add reactive support, or drop --enforce-q-limits.",
        elements=buses,
        diagnosis=Diagnosis("power_flow"),
    )
