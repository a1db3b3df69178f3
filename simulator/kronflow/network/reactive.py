"""Enforce the generators' reactive power limits by PV-PQ bus switching.

A PV bus whose units reach a reactive limit becomes a PQ bus at that limit. It returns to PV when
its voltage recovers past the set-point.

The optimum can lie just where a bus switches, at its limit and its set-point at once. Such a bus
would switch for ever. So on its third return it is pinned as PV, and its reactive range becomes a
constraint on the dispatch. The same is done for a bus whose voltage would collapse as PQ.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kronflow.grid.circuit import Equations
from kronflow.grid.flow_limits import REACTIVE_DOWN, REACTIVE_UP, FlowLimits
from kronflow.grid.island import Island
from kronflow.grid.power_flow import Flow
from kronflow.model.errors import ConvergenceError, Diagnosis
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Floats, Ints
from kronflow.model.wording import naming
from kronflow.network.start import from_guess, with_less_loss
from kronflow.network.state import IslandOutcome, IslandState, Iterate, Loop

_MVAR_TOLERANCE = 1e-5
_VOLTAGE_TOLERANCE_PU = 1e-8
_RETURNS_BEFORE_PINNING = 3


def within_reactive_limits(
    loop: Loop, island: Island, fleet: Fleet, limits: FlowLimits, start: Iterate
) -> IslandOutcome:
    """Run `loop`, switch buses at its outputs, and repeat until no bus needs to switch."""
    try:
        first = loop(island, fleet, limits, start)
        return _switch_from(island, first.point, first, loop, fleet, limits)
    except ConvergenceError:
        if (fleet.p_min_mw == fleet.p_max_mw).all():
            raise
    # The optimum without reactive limits may be too near voltage collapse to switch from.
    low_loss = with_less_loss(island, fleet, start.p_mw, start.flow, rounds=10)
    return _switch_from(island, low_loss, None, loop, fleet, limits)


def flow_within_reactive_limits(island: Island, point: Iterate) -> IslandState:
    """A plain power flow: nodes switch, and the outputs stay."""
    state = _Switching(island, Fleet.of(p_min_mw=point.p_mw, p_max_mw=point.p_mw))
    while (switched := state.switch(point)) is not None:
        island, point = switched
    state.require_no_violation(point.flow)
    return IslandState(island, island.limits.none(), point)


def _switch_from(
    island: Island,
    point: Iterate,
    outcome: IslandOutcome | None,
    loop: Loop,
    fleet: Fleet,
    limits: FlowLimits,
) -> IslandOutcome:
    state, rounds = _Switching(island, fleet), outcome.rounds if outcome else ()
    while (switched := state.switch(point)) is not None or outcome is None:
        enforced = (
            limits.joined(mvar_limits(island, state.pinned)) if state.pinned.any() else limits
        )
        now, point = switched or (island, point)
        outcome = loop(now, fleet, enforced, point)
        point, rounds = outcome.point, rounds + outcome.rounds
    if outcome.end != "unbalanced":
        state.require_no_violation(point.flow)
    return replace(outcome, rounds=rounds)


class _Switching:
    def __init__(self, island: Island, fleet: Fleet) -> None:
        self._island, self._fleet = island, fleet
        self._side = np.zeros(island.circuit.size, dtype=np.intp)
        """1 for a node at its upper reactive limit, -1 at its lower, 0 for any other."""
        self._returns = np.zeros_like(self._side)
        self._can_switch = island.equations.holds & [bus is not None for bus in island.node_labels]
        self._can_switch[island.circuit.reference] = False
        self.pinned = np.zeros(len(self._side), dtype=bool)

    def violations(self, flow: Flow) -> Floats:
        """By node: the Mvar beyond a PV bus's limit, or infinity for a PQ bus to return to PV."""
        island, side = self._island, self._side
        q_mvar = island.regulating_mvar(flow)
        beyond = q_mvar - np.minimum(np.maximum(q_mvar, island.q_min_mvar), island.q_max_mvar)
        beyond *= self._can_switch & (np.abs(beyond) > _MVAR_TOLERANCE)
        recovered = side * (np.abs(flow.v) - island.equations.vm_set_pu) > _VOLTAGE_TOLERANCE_PU
        recovered &= island.q_max_mvar > island.q_min_mvar
        return np.where(side == 0, beyond, np.where(recovered, np.inf, 0.0))

    def require_no_violation(self, flow: Flow) -> None:
        if (stuck := self.violations(flow) != 0).any():
            raise _no_solution(self._island, stuck)

    def switch(self, point: Iterate) -> tuple[Island, Iterate] | None:
        """Switch buses until none needs to at these outputs. None if none needed to at the start.

        If the power flow is hard to solve, it stops early, since new outputs may make it easier.
        """
        switched = None
        while (violations := np.where(self.pinned, 0.0, self.violations(point.flow))).any():
            nodes = np.argsort(-np.abs(violations))[: np.count_nonzero(violations)]
            if self._returns[nodes].max() > 1:
                nodes = nodes[:1]  # Buses that switch together can cycle.
            count, switched = len(nodes), self._switched(nodes, violations, point)
            while switched is None and len(nodes) > 1:
                nodes = nodes[: len(nodes) // 2]
                switched = self._switched(nodes, violations, point)
            if switched is None:
                if np.isinf(violations[nodes]).any():
                    raise _no_solution(self._island, self._side != 0)
                self.pinned[nodes] = True
                return replace(
                    _at_limits(self._island, self._side), equations=point.flow.equations
                ), point
            point, returned = switched[1], np.isinf(violations[nodes])
            self._returns[nodes] += returned
            self.pinned |= self._returns >= _RETURNS_BEFORE_PINNING
            if len(nodes) < count or (self._returns[nodes] * returned).max() > 1:
                break
        return switched

    def _switched(
        self, nodes: Ints, violations: Floats, point: Iterate
    ) -> tuple[Island, Iterate] | None:
        side = self._side.copy()
        side[nodes] = np.where(np.isinf(violations[nodes]), 0, np.sign(violations[nodes]))
        island = _at_limits(self._island, side)
        guess = Flow.guess(island.equations, point.flow.v, point.flow.share)
        p_mw, flow = point.p_mw, island.flow(point.p_mw, guess, most_factorisations=8)
        if flow is None and len(nodes) == 1:
            p_mw, flow = from_guess(island, self._fleet, p_mw, guess)
        if flow is None:
            return None
        self._side = side
        return island, replace(point, p_mw=p_mw, flow=flow)


def _at_limits(island: Island, side: Ints) -> Island:
    released = np.where(side > 0, island.q_max_mvar, np.where(side < 0, island.q_min_mvar, 0.0))
    equations = Equations(island.circuit, np.where(side == 0, island.equations.vm_set_pu, np.nan))
    fixed_mva = island.fixed_mva + 1j * released
    return replace(island, equations=equations, fixed_mva=fixed_mva, released_mvar=released)


def mvar_limits(island: Island, pinned: Bools) -> FlowLimits:
    """The reactive ranges of the pinned buses, as limits on the dispatch."""
    nodes = np.flatnonzero(pinned)
    others = (island.fixed_mva - island.load_mva).imag[nodes]
    if island.dependent_mva is not None:
        vm_pu = island.equations.vm_set_pu[nodes]
        others -= (island.dependent_mva.imag[:, nodes] * [vm_pu - 1, vm_pu**2 - 1]).sum(axis=0)
    limit = np.concatenate([island.q_max_mvar[nodes] + others, -island.q_min_mvar[nodes] - others])
    finite = np.isfinite(limit)
    node, axis = np.tile(nodes, 2)[finite], np.repeat([REACTIVE_UP, REACTIVE_DOWN], len(nodes))
    return FlowLimits(
        node=node,
        currents=island.circuit.ybus[node],
        axis=axis[finite],
        limit=limit[finite],
        by_current=np.zeros(len(node), dtype=bool),
        branch=np.full(len(node), -1),
    )


def _no_solution(island: Island, nodes: Bools) -> ConvergenceError:
    buses = [bus for node in np.flatnonzero(nodes) if (bus := island.node_labels[node]) is not None]
    return ConvergenceError(
        f"No feasible dispatch found within the reactive limits at {naming(buses, 'bus[|es] {}')}: "
        "at the dispatches tried, the generators there cannot keep their voltage set-points, and "
        "the voltage collapses once they are at their limits. Widen those limits, add reactive "
        "support, or drop --enforce-q-limits.",
        elements=buses,
        diagnosis=Diagnosis("power_flow"),
    )
