"""The AC power flows after many outages, from one factorisation of the base case's Jacobian.

A lost branch changes the Jacobian by rank four at most, and a lost generator at most adds a row
and a column. So the base case's factors and a small correction (the compensation method) give a
step for every outage, and these steps are repeated on the exact equations. A full Newton-Raphson
power flow takes over where they do not converge, and where the slack buses change.

A part that is cut off stays in these equations: it is still fed by the ends of the lost branch on
its own side, while the other side no longer sees it. Its results are discarded.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy import sparse

from kronflow.grid.contingency import kernels
from kronflow.grid.contingency.after import BaseCase, PostContingency
from kronflow.grid.contingency.equations import end_derivatives, link_ends
from kronflow.grid.contingency.events import Outage
from kronflow.grid.contingency.kernels import LANES, Changes, SparseRows, Triangles
from kronflow.grid.contingency.reactive import sides_in_base_case, solve_within_reactive_limits
from kronflow.grid.linear import SingularError, superlu
from kronflow.model.types import Bools, Complexes, Floats

_NEEDS_NEWTON = -1


@dataclass(frozen=True, eq=False)
class Flows:
    """The power flows after some outages, with a column for each."""

    cases: Sequence[PostContingency]
    solved: Bools
    v: Complexes
    """By node; NaN where de-energised. Like the loadings, it means nothing unless `solved`."""
    loading_percent: Floats
    """By branch; 0 where it is out, unrated or de-energised."""


def screen(
    base: BaseCase, outages: Sequence[Outage], *, enforce_q_limits: bool = False
) -> Iterator[Flows]:
    """The results come in batches, and not in the order of the outages."""
    return _Screen(base, enforce_q_limits).run(outages)


class _Screen:
    def __init__(self, base: BaseCase, enforce_q_limits: bool) -> None:
        self.base, self.enforce_q_limits = base, enforce_q_limits
        self.circuit, self.rows = base.model.pattern.circuit, 2 * base.network.size
        self.link_of: list[int] = base.network.branches.link.tolist()
        self.is_equation, self.schedule = base.equations.is_equation.copy(), base.equations.schedule
        if enforce_q_limits:
            at_limit = sides_in_base_case(base) != 0
            self.is_equation[1::2] |= at_limit
            self.schedule = np.where(at_limit, base.injections, self.schedule)

    def run(self, outages: Sequence[Outage]) -> Iterator[Flows]:
        base, links = self.base, self.circuit.links
        v = base.v[links.ends]
        carried = np.abs(links.y_self[0] * v[0] + links.y_mutual[0] * v[1]).tolist()

        def group_and_size(outage: Outage) -> tuple[int, float]:
            if outage.branches:
                size = outage.lost_share * carried[self.link_of[outage.position]]
            else:
                size = abs(base.p_mw[outage.position]) if outage.kind == "unit" else 0.0
            return self._group(base.after(outage)), size

        # A batch iterates until its slowest outage converges, so similar ones go together.
        keys = {outage: group_and_size(outage) for outage in outages}
        for group, alike in groupby(sorted(keys, key=keys.__getitem__), lambda o: keys[o][0]):
            members = list(alike)
            for first in range(0, len(members), LANES):
                yield self._flows([base.after(o) for o in members[first : first + LANES]], group)

    def _group(self, case: PostContingency) -> int:
        """The number of branch ends that the correction removes, or `_NEEDS_NEWTON`."""
        separation, separations = case.separation, self.base.model.separations
        if separation is separations.none:
            return 2 * len(case.outage.branches)
        stops_something = len(separation.stopped_units) or len(separation.stopped_dc_lines)
        if (
            not np.array_equal(separation.slack_units, separations.slack_units)
            or np.count_nonzero(self._released(case)) > (0 if case.outage.branches else 1)
            or (self.enforce_q_limits and stops_something)
        ):
            return _NEEDS_NEWTON
        return len(self._lost_ends(case))

    def _released(self, case: PostContingency) -> Bools:
        """The nodes that lose their last voltage controller, and so become PQ buses."""
        return self.base.controlled & case.energised & ~case.controlled

    def _lost_ends(self, case: PostContingency) -> list[tuple[int, int]]:
        ends = [(end, self.link_of[branch]) for branch in case.outage.branches for end in (0, 1)]
        if len(case.separation.dead_nodes):
            return [at for at in ends if case.energised[self.circuit.links.ends[at]]]
        return ends

    def _flows(self, cases: list[PostContingency], group: int) -> Flows:
        base, count = self.base, len(cases)
        v = np.repeat(base.v.view(float)[:, None], LANES, axis=1)
        solved = self._iterate(cases, group, v)[:count]
        for lane in np.flatnonzero(~solved | self.enforce_q_limits).tolist():
            start = v[:, lane].copy().view(complex) if solved[lane] else base.v
            found = self._by_newton(cases[lane], start)
            solved[lane] = found is not None
            v[:, lane] = (base.v if found is None else found).view(float)
        monitored, squares = base.model.monitored, np.zeros((len(self.link_of), LANES))
        kernels.squared_loadings(
            monitored.nodes, monitored.admittances, monitored.kinds, monitored.branch, v, squares
        )
        voltages = np.empty((self.rows // 2, count), dtype=complex)
        voltages.real, voltages.imag = v[::2, :count], v[1::2, :count]
        voltages[~base.model.supplied] = np.nan
        for lane, case in enumerate(cases):
            for branch in case.outage.opened:
                squares[branch, lane] = 0.0
            if len(case.separation.dead_nodes):
                voltages[case.separation.dead_nodes, lane] = np.nan
                squares[monitored.branch[~case.energised[monitored.nodes[:, 0]]], lane] = 0.0
        return Flows(cases, solved, voltages, np.sqrt(squares[:, :count]))

    def _by_newton(self, case: PostContingency, start: Complexes) -> Complexes | None:
        if self.enforce_q_limits:
            return solve_within_reactive_limits(case, start)
        return case.equations.solve(start)

    def _iterate(self, cases: list[PostContingency], group: int, v: Floats) -> Bools:
        """Move `v` to each outage's power flow by compensation, and tell which converged."""
        unsolved = np.zeros(LANES, dtype=bool)
        if group == _NEEDS_NEWTON or self._factors is None:
            return unsolved
        lanes = cases + cases[:1] * (LANES - len(cases))
        try:
            changes = self._branch_changes(lanes) if group else self._injection_changes(lanes)
        except np.linalg.LinAlgError:
            return unsolved
        equations = self.base.equations
        solved: Bools = kernels.iterate(
            self._ybus,
            equations.dependent_mva,
            self.is_equation / equations.tolerance_mva,
            self._factors,
            changes,
            v,
        )
        return solved

    def _schedules(self, lanes: list[PostContingency]) -> Floats:
        base = self.base
        if not any(case.separation.units_by_part for case in lanes):
            return self._base_schedules
        schedules = np.array([case.schedule for case in lanes])
        schedules += self.schedule - base.equations.schedule
        return np.ascontiguousarray(schedules.view(float).T)

    def _branch_changes(self, lanes: list[PostContingency]) -> Changes:
        """With the Jacobian J - E D, Woodbury's step is y + Z (1 - D Z)^-1 D y, for Z = J^-1 E."""
        lane, ends = np.arange(LANES), np.array([self._lost_ends(case) for case in lanes])
        nodes, admittances = link_ends(self.circuit.links, ends[..., 0], ends[..., 1])
        admittances *= np.array([case.outage.lost_share for case in lanes])[:, None, None]
        count = nodes.shape[1]
        rows = (2 * nodes[..., None] + np.arange(2)).reshape(LANES, count, 4)
        responses, right = np.empty((2 * count, self.rows, LANES)), np.zeros((self.rows, LANES))
        for response, at in zip(responses, rows[:, :, :2].reshape(LANES, -1).T, strict=True):
            right[at, lane] = 1.0
            self._solve(right, response)
            right[at, lane] = 0.0
        by_end = end_derivatives(self.base.v[nodes], admittances)
        lost: Floats = np.zeros((LANES, count, 2, count, 4))
        for end in range(count):
            lost[:, end, 0, end], lost[:, end, 1, end] = by_end[:, end].real, by_end[:, end].imag
        lost, all_rows = lost.reshape(LANES, 2 * count, -1), rows.reshape(LANES, -1)
        coupling = responses[:, all_rows, lane[:, None]].transpose(1, 2, 0)
        weights = np.zeros((LANES, 2 * count, 4 * count + 1))
        weights[..., :-1] = np.linalg.solve(np.eye(2 * count) - lost @ coupling, lost)
        schedules, released = self._schedules(lanes), np.full(LANES, -1)
        return Changes(schedules, nodes, admittances, released, responses, all_rows, weights)

    def _injection_changes(self, lanes: list[PostContingency]) -> Changes:
        """A node that loses its last voltage controller borders the Jacobian."""
        circuit, derivatives = self.circuit, self._derivatives
        width = 2 * int(np.diff(circuit.row_start)[self.base.controlled].max())
        rows, weights = np.zeros((LANES, width), dtype=np.intp), np.zeros((LANES, 1, width + 1))
        right, responses = np.zeros((self.rows, LANES)), np.empty((1, self.rows, LANES))
        released = np.full(LANES, -1)
        for lane, case in enumerate(lanes):
            for node in np.flatnonzero(self._released(case)).tolist():
                released[lane] = 2 * node + 1
                entries = np.arange(*circuit.row_start[node : node + 2])
                near = (2 * circuit.col[entries, None] + [0, 1]).ravel()
                right[near, lane] = -derivatives[circuit.mirror[entries], 1].view(float)
                rows[lane, : len(near)] = near
                weights[lane, 0, : len(near)] = -derivatives[entries].imag.ravel()
                weights[lane, 0, -1] = 1.0
        self._solve(right, responses[0])
        freed = np.flatnonzero(released >= 0)
        responses[0, released[freed], freed] = 1.0
        coupling = responses[0, rows[freed], freed[:, None]]
        weights[freed, 0] /= -(weights[freed, 0, :-1] * coupling).sum(axis=1, keepdims=True)
        no_ends = np.zeros((LANES, 0, 2), dtype=np.intp)
        schedules, no_admittances = self._schedules(lanes), no_ends.astype(complex)
        return Changes(schedules, no_ends, no_admittances, released, responses, rows, weights)

    def _solve(self, right: Floats, found: Floats) -> None:
        assert self._factors is not None
        kernels.solve(self._factors, right, np.empty(right.shape), found)

    @cached_property
    def _base_schedules(self) -> Floats:
        return np.repeat(self.schedule.view(float)[:, None], LANES, axis=1)

    @cached_property
    def _ybus(self) -> SparseRows:
        return _by_rows(self.circuit.ybus)

    @cached_property
    def _derivatives(self) -> Complexes:
        return self.base.equations.derivatives(self.base.v)

    @cached_property
    def _factors(self) -> Triangles | None:
        pattern = self.base.model.pattern
        kept = np.flatnonzero(self.is_equation[pattern.order])
        if not len(kept):
            return None
        try:
            lu = superlu(pattern.matrix(self._derivatives, self.is_equation)[:, kept][kept])
        except SingularError:
            return None
        rows = pattern.order[kept]
        source, target = (rows[np.argsort(p)].astype(np.uint32) for p in (lu.perm_r, lu.perm_c))
        lower, upper = sparse.tril(lu.L, -1, "csr"), sparse.triu(lu.U, 1, "csr")
        return Triangles(_by_rows(lower), _by_rows(upper), 1 / lu.U.diagonal(), source, target)


def _by_rows(matrix: sparse.csr_array) -> SparseRows:
    starts, columns = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
    return SparseRows(starts, columns, matrix.data)
