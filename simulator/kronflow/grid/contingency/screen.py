"""The AC power flows after many outages, from the factors of the intact Jacobian.

A lost branch changes the Jacobian by rank four, and a lost unit at most adds a row and a column.
So the intact factors and a small correction give a step for every outage, and these steps are
repeated on the exact equations. Where they do not settle, a full Newton flow takes over.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy import sparse

from kronflow.grid.contingency import kernels
from kronflow.grid.contingency.after import (
    HeldDispatch,
    end_slopes,
    ends_out,
    flow_at,
    without_branch,
)
from kronflow.grid.contingency.events import Outage, island_links
from kronflow.grid.contingency.kernels import LANES, Changes, Inverse, Rows
from kronflow.grid.island import Island
from kronflow.grid.linear import SingularError, superlu
from kronflow.grid.network import Network
from kronflow.grid.power_flow import Flow, newton_raphson
from kronflow.model.types import Bools, Complexes, Floats, Ints

Solver = Callable[[Island, Floats, Flow], Complexes | None]
"""The voltages of an island at these outputs, from a nearby state; None if there are none."""


@dataclass(frozen=True, eq=False)
class Meters:
    """The rated ends of an island's branches."""

    branch: Ints
    ends: Ints
    """Pairs of (end, link)."""
    nodes: Ints
    admittances: Complexes
    """As from `ends_out`, but per percent of loading."""
    kinds: Floats
    """The weight of Q, and whether it is a current."""
    mva_per_percent: Floats

    @classmethod
    def of(cls, network: Network, number: int) -> Meters:
        branches, (owner, place) = network.branches, island_links(network)
        full = branches.full_at_ends() / 100
        branch, end = np.nonzero(np.isfinite(full) & (owner[branches.link] == number)[:, None])
        ends = np.column_stack([end, place[branches.link[branch]]])
        nodes, admittances = ends_out(network.islands[number].circuit.links, ends)
        kind, size = branches.kind[branch], full[branch, end]
        kinds = np.column_stack([kind != "mw", kind == "current"]).astype(float)
        return cls(branch.copy(), ends, nodes, admittances / size[:, None], kinds, size)

    def readings(self, v: Complexes, chosen: Ints | slice = slice(None)) -> Complexes:
        """In percent: the size of each is the loading at that end."""
        at, (mvar, current) = v[self.nodes[chosen]], self.kinds[chosen].T
        power = at[:, 0] * (self.admittances[chosen] * at).sum(axis=1).conj()
        return (power.real + 1j * mvar * power.imag) / np.abs(at[:, 0]) ** current


@dataclass(frozen=True, eq=False)
class Flows:
    """Some outages of one island, with a column for each."""

    outages: Sequence[Outage]
    solved: Bools
    v: Complexes
    """By node of the island. Like the loadings, it means nothing unless `solved`."""
    loading_percent: Floats
    """By branch of the network; 0 where it is out, unrated or in another island."""


def screen(
    held: HeldDispatch, outages: Sequence[Outage], solver: Solver | None = None
) -> Iterator[Flows]:
    """All that split nothing, in any order. A `solver` takes the place of the plain power flow."""
    whole = sorted((o for o in outages if o.cut_off is None), key=lambda outage: outage.island)
    for number, own in groupby(whole, lambda outage: outage.island):
        yield from _IslandScreen(held, number, solver).run(list(own))


class _IslandScreen:
    def __init__(self, held: HeldDispatch, number: int, solver: Solver | None) -> None:
        self.held, self.island, self.solver = held, held.network.islands[number], solver
        self.flow = flow_at(self.island, held.v[self.island.nodes])
        self.meters = Meters.of(held.network, number)
        self.rows = 2 * self.island.circuit.size

    def run(self, outages: list[Outage]) -> Iterator[Flows]:
        links, v = self.island.circuit.links, self.flow.v
        carried = np.abs(links.own[0] * v[links.ends[0]] + links.mutual[0] * v[links.ends[1]])

        def strain(outage: Outage) -> tuple[int, float]:
            lost = carried[outage.ends[0][1]] if outage.ends else self.held.p_mw[outage.position]
            return len(outage.ends), abs(lost)

        # Lanes wait for each other, so those that will take about as many steps go together.
        for _, alike in groupby(sorted(outages, key=strain), lambda outage: len(outage.ends)):
            group = list(alike)
            for first in range(0, len(group), LANES):
                yield self._flows(group[first : first + LANES])

    def _flows(self, outages: list[Outage]) -> Flows:
        count = len(outages)
        v = np.repeat(self.flow.v.view(float)[:, None], LANES, axis=1)
        solved = self._settle(outages, v)[:count]
        for lane in np.flatnonzero(~solved).tolist():
            found = self._by_newton(outages[lane])
            solved[lane] = found is not None
            v[:, lane] = (self.flow.v if found is None else found).view(float)
        meters, squares = self.meters, np.zeros((len(self.held.network.branches), LANES))
        kernels.read_loadings(
            meters.nodes, meters.admittances, meters.kinds, meters.branch, v, squares
        )
        for lane, outage in enumerate(outages):
            for branch in outage.branches:
                squares[branch, lane] = 0.0
        voltages = np.empty((self.rows // 2, count), dtype=complex)
        voltages.real, voltages.imag = v[::2, :count], v[1::2, :count]
        return Flows(outages, solved, voltages, np.sqrt(squares[:, :count]))

    def _by_newton(self, outage: Outage) -> Complexes | None:
        if outage.kind == "branch":
            island, p_mw = without_branch(self.island, outage), self.held.p_mw[self.island.units]
            schedule = self.flow.injections
        elif left := self.held.without_unit(outage):
            island, p_mw = left
            schedule = island.net_injection(p_mw)
        else:
            return None
        start = flow_at(island, self.flow.v)
        if self.solver:
            return self.solver(island, p_mw, start)
        flow = newton_raphson(start, schedule)
        return None if flow is None else flow.v

    def _settle(self, outages: list[Outage], v: Floats) -> Bools:
        unsolved = np.zeros(LANES, dtype=bool)
        if self.solver or self._inverse is None:
            return unsolved
        lanes = outages + outages[:1] * (LANES - len(outages))
        try:
            changes = self._lose_branches(lanes) if lanes[0].ends else self._lose_units(lanes)
        except np.linalg.LinAlgError:
            return unsolved
        circuit, dependent = self.island.circuit, self.island.dependent_mva
        if dependent is None:
            dependent = np.zeros((2, circuit.size), dtype=complex)
        solved: Bools = kernels.settle(
            _by_rows(circuit.ybus),
            np.ascontiguousarray(dependent),
            self._per_tolerance,
            self._inverse,
            circuit.reference,
            changes,
            v,
        )
        # The loss of the slack moves the reference, which no small correction covers.
        slack = self.island.units[self.island.slack_unit]
        return solved & [lane.kind == "branch" or lane.position != slack for lane in lanes]

    def _lose_branches(self, lanes: list[Outage]) -> Changes:
        """With the Jacobian J - E D, Woodbury's step is y + Z (1 - D Z)^-1 D y, for Z = J^-1 E."""
        lane = np.arange(LANES)
        nodes, admittances = ends_out(self.island.circuit.links, np.array([o.ends for o in lanes]))
        count = nodes.shape[1]
        rows: Ints = (2 * nodes[..., None] + np.arange(2)).reshape(LANES, count, 4)
        responses, right = np.empty((2 * count, self.rows, LANES)), np.zeros((self.rows, LANES))
        for response, at in zip(responses, rows[:, :, :2].reshape(LANES, -1).T, strict=True):
            right[at, lane] = 1.0
            self._solve(right, response)
            right[at, lane] = 0.0
        slopes = end_slopes(self.flow.v[nodes], admittances)
        lost: Floats = np.zeros((LANES, count, 2, count, 4))
        for end in range(count):
            lost[:, end, 0, end], lost[:, end, 1, end] = slopes[:, end].real, slopes[:, end].imag
        lost, rows = lost.reshape(LANES, 2 * count, -1), rows.reshape(LANES, -1)
        read = responses[:, rows, lane[:, None]].transpose(1, 2, 0)
        weights = np.zeros((LANES, 2 * count, 4 * count + 1))
        weights[..., :-1] = np.linalg.solve(np.eye(2 * count) - lost @ read, lost)
        released = np.full(LANES, -1)
        return Changes(self._schedule, nodes, admittances, released, responses, rows, weights)

    def _lose_units(self, lanes: list[Outage]) -> Changes:
        """A node that loses its last holder of the voltage borders the Jacobian."""
        island, network, flow = self.island, self.held.network, self.flow
        circuit, holds = island.circuit, network.sites.holds_voltage
        holders = np.append(network.unit_node[holds], network.dc_lines.node)
        width = 2 * int(np.diff(circuit.row_start)[island.unit_node].max())
        schedule, released = self._schedule.copy(), np.full(LANES, -1)
        rows, weights = np.zeros((LANES, width), dtype=np.intp), np.zeros((LANES, 1, width + 1))
        right, responses = np.zeros((self.rows, LANES)), np.empty((1, self.rows, LANES))
        outflow = circuit.injections(flow.v)
        by_angle, by_magnitude = -1j * flow.terms, flow.terms.copy()
        by_angle[circuit.diagonal] += 1j * outflow
        by_magnitude[circuit.diagonal] += outflow + flow.load_response(1)
        held_mvar = island.held_mvar(flow)
        for lane, outage in enumerate(lanes):
            unit = outage.position
            node = island.unit_node[np.searchsorted(island.units, unit)]
            moved = (self.held.outputs_after(outage)[0] - self.held.p_mw)[island.units]
            schedule[::2, lane] += island.at_nodes(moved).real
            if not holds[unit]:
                schedule[2 * node + 1, lane] -= network.sites.set_mvar[unit]
            elif np.count_nonzero(holders == island.nodes[node]) == 1:
                released[lane] = 2 * node + 1
                schedule[2 * node + 1, lane] -= held_mvar[node]
                entries = np.arange(*circuit.row_start[node : node + 2])
                near = (2 * circuit.col[entries, None] + [0, 1]).ravel()
                right[near, lane] = -by_magnitude[circuit.mirror[entries]].view(float)
                rows[lane, : len(near)] = near
                slopes = np.column_stack([by_angle[entries], by_magnitude[entries]])
                weights[lane, 0, : len(near)], weights[lane, 0, -1] = -slopes.imag.ravel(), 1.0
        self._solve(right, responses[0])
        freed = np.flatnonzero(released >= 0)
        responses[0, released[freed], freed] = 1.0
        read = responses[0, rows[freed], freed[:, None]]
        weights[freed, 0] /= -(weights[freed, 0, :-1] * read).sum(axis=1, keepdims=True)
        none = np.zeros((LANES, 0, 2), dtype=np.intp)
        return Changes(schedule, none, none.astype(complex), released, responses, rows, weights)

    def _solve(self, right: Floats, found: Floats) -> None:
        kernels.solve(self._inverse, right, np.empty(right.shape), found)
        found[2 * self.island.circuit.reference] = 0.0  # The imbalance has that angle's place.

    @cached_property
    def _schedule(self) -> Floats:
        return np.repeat(self.flow.injections.view(float)[:, None], LANES, axis=1)

    @cached_property
    def _per_tolerance(self) -> Floats:
        circuit = self.island.circuit
        usual_mva = min(1e-6, 1e-8 * float(np.abs(self.flow.injections).max()))
        weights = np.repeat(1 / (circuit.tolerance_mva + usual_mva), 2)
        weights[1::2][self.island.equations.holds] = weights[2 * circuit.reference] = 0.0
        return weights

    @cached_property
    def _inverse(self) -> Inverse | None:
        try:
            lu = superlu(self.flow.jacobian())
        except SingularError:
            return None
        rows = self.island.equations.from_pairs
        source, target = (rows[np.argsort(p)].astype(np.uint32) for p in (lu.perm_r, lu.perm_c))
        lower, upper = sparse.tril(lu.L, -1, "csr"), sparse.triu(lu.U, 1, "csr")
        return Inverse(_by_rows(lower), _by_rows(upper), 1 / lu.U.diagonal(), source, target)


def _by_rows(matrix: sparse.csr_array) -> Rows:
    return Rows(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)
