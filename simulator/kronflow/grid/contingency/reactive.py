"""The power flow after an outage with reactive power limits, by PV-PQ switching.

A PV bus whose generators reach a limit becomes a PQ bus, and returns to PV if its voltage returns
to the set-point. Only the base case's own reference bus has no limits, as in the base case. A
generator that takes over as the slack keeps its angle and its limits.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kronflow.grid.contingency.after import BaseCase, PostContingency
from kronflow.model.types import Complexes, Floats, Ints

_MVAR_TOLERANCE, _VOLTAGE_TOLERANCE_PU = 1e-5, 1e-8
_MOST_RETURNS = 3
"""A bus that returns to PV more often than this is taken to oscillate."""


def sides_in_base_case(base: BaseCase) -> Ints:
    """By node: 1 at its upper reactive limit, -1 at its lower one, and otherwise 0."""
    sag_pu = np.nan_to_num(base.network.vm_set_pu - np.abs(base.v)) * base.controlled
    return (np.sign(sag_pu) * (np.abs(sag_pu) > _VOLTAGE_TOLERANCE_PU)).astype(np.intp)


def solve_within_reactive_limits(after: PostContingency, v: Complexes) -> Complexes | None:
    """From these voltages, with the buses at their limits as in the base case at first."""
    switching = _BusTypeSwitching(after)
    at_first = sides_in_base_case(after.base) * after.controlled
    at_first[np.isinf(switching.limit_mvar(at_first))] = 0
    found = switching.run(at_first, v)
    if found is None and at_first.any():
        found = switching.run(0 * at_first, after.base.v)
    return found


class _BusTypeSwitching:
    def __init__(self, after: PostContingency) -> None:
        network = after.base.network
        self.after, self.vm_set_pu = after, network.vm_set_pu
        self.low, self.high = after.reactive_range(
            (network.sites.q_min_mvar, network.sites.q_max_mvar)
        )
        references = np.setdiff1d(network.slack_units, after.separation.stopped_units)
        self.low[network.unit_node[references]] = -np.inf
        self.high[network.unit_node[references]] = np.inf

    def limit_mvar(self, side: Ints) -> Floats:
        return np.where(side > 0, self.high, np.where(side < 0, self.low, 0.0))

    def run(self, side: Ints, start: Complexes) -> Complexes | None:
        v, returns = self._solve(side, start), np.zeros_like(side)
        while v is not None and (excess := self._excess(side, v)).any():
            nodes = np.argsort(-np.abs(excess))[: np.count_nonzero(excess)]
            if returns[nodes].max() > 1:
                nodes = nodes[:1]  # Buses that switch together can keep upsetting each other.
            while True:
                changed = side.copy()
                changed[nodes] = np.where(side[nodes] == 0, np.sign(excess[nodes]), 0)
                if (moved := self._solve(changed, v)) is not None or len(nodes) == 1:
                    break
                nodes = nodes[: len(nodes) // 2]
            returns[nodes] += side[nodes] != 0
            side, v = changed, moved if returns.max() <= _MOST_RETURNS else None
        return v

    def _excess(self, side: Ints, v: Complexes) -> Floats:
        """By node: the reactive power beyond its limit, or infinity if it can return to PV."""
        q_mvar = self.after.controller_mvar(v)
        beyond = (q_mvar - np.minimum(np.maximum(q_mvar, self.low), self.high)) * (side == 0)
        beyond *= self.after.controlled & (np.abs(beyond) > _MVAR_TOLERANCE)
        recovered = side * (np.abs(v) - self.vm_set_pu) > _VOLTAGE_TOLERANCE_PU
        return np.where(recovered & (self.high > self.low), np.inf, beyond)

    def _solve(self, side: Ints, v: Complexes) -> Complexes | None:
        equations = self.after.equations
        is_equation = equations.is_equation.copy()
        is_equation[1::2] |= side != 0
        schedule = equations.schedule + 1j * self.limit_mvar(side)
        v = np.where(self.after.controlled & (side == 0), self.vm_set_pu * v / np.abs(v), v)
        return replace(equations, schedule=schedule, is_equation=is_equation).solve(v)
