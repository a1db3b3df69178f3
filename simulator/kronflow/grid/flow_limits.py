"""An island's limited quantities: the flow at a branch end, or a node's reactive power."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from kronflow.grid.branches import Branches
from kronflow.grid.circuit import Links
from kronflow.model.types import Bools, Complexes, Floats, Ints

APPARENT, ACTIVE = 0, 1
REACTIVE_UP, REACTIVE_DOWN = 1j, -1j


@dataclass(frozen=True, eq=False)
class FlowLimits:
    """Each reads the power S = V[node] conj(currents @ V) along an axis, against a limit.

    A limit on current is one on |S| that grows with the voltage, so all excesses are in MVA.
    """

    node: Ints
    currents: sparse.csr_array
    axis: Complexes
    limit: Floats
    by_current: Bools
    branch: Ints
    """Position among the network's branches; -1 for a node's reactive power."""

    def __len__(self) -> int:
        return len(self.node)

    def none(self) -> FlowLimits:
        """An empty set for the same island."""
        rest = self.axis[:0], self.limit[:0], self.by_current[:0], self.branch[:0]
        return FlowLimits(self.node[:0], _no_rows(self.currents.shape[1]), *rest)

    def joined(self, other: FlowLimits) -> FlowLimits:
        arrays = {
            name: np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("node", "axis", "limit", "by_current", "branch")
        }
        return FlowLimits(currents=sparse.vstack([self.currents, other.currents], "csr"), **arrays)

    def power(self, v: Complexes) -> Complexes:
        return v[self.node] * (self.currents @ v).conj()

    def allowed(self, v: Complexes) -> Floats:
        if not self._any_by_current:
            return self.limit
        return np.where(self.by_current, self.limit * np.abs(v[self.node]), self.limit)

    def reading(self, power: Complexes) -> Floats:
        if self._all_apparent:
            return np.abs(power)
        return (power * self.direction(power).conj()).real

    def direction(self, power: Complexes) -> Complexes:
        """The unit phasor along which each power is compared with its limit."""
        if self._all_apparent:
            return np.divide(power, np.abs(power), out=np.ones_like(power), where=power != 0)
        sign = np.where(power.real < 0, -1.0, 1.0)
        along = np.divide(power, np.abs(power), out=sign.astype(complex), where=power != 0)
        return np.where(
            self.axis == APPARENT, along, np.where(self.axis == ACTIVE, sign, self.axis)
        )

    def excess(self, v: Complexes) -> Floats:
        if not len(self):
            return self.limit
        return self.reading(self.power(v)) - self.allowed(v)

    def terms(self, v: Complexes, limits: Ints) -> tuple[Ints, Ints, Complexes]:
        """The summands of these limits' powers: which of them, the far node, and the value."""
        starts = self.currents.indptr[limits]
        counts = self.currents.indptr[limits + 1] - starts
        which = np.repeat(np.arange(len(limits)), counts)
        entries = np.arange(len(which)) + (starts - np.cumsum(counts) + counts)[which]
        far = self.currents.indices[entries]
        near = v[self.node[limits]][which]
        return which, far, near * (self.currents.data[entries] * v[far]).conj()

    @cached_property
    def _any_by_current(self) -> bool:
        return bool(self.by_current.any())

    @cached_property
    def _all_apparent(self) -> bool:
        return not self.axis.any()


def branch_limits(branches: Branches, links: Links, nodes: Ints) -> FlowLimits:
    """A limit on each rated end of the branches among these (sorted) nodes."""
    limits = branches.full_at_ends() * branches.limit_percent[:, None] / 100
    branch, end = np.nonzero(np.isfinite(limits) & (branches.link >= 0)[:, None])
    inside = np.isin(links.ends[end, branches.link[branch]], nodes)
    branch, end = branch[inside], end[inside]
    link, kinds = branches.link[branch], branches.kind[branch]
    near = np.searchsorted(nodes, links.ends[end, link])
    far = np.searchsorted(nodes, links.ends[1 - end, link])
    admittances = np.column_stack([links.y_self[end, link], links.y_mutual[end, link]]).ravel()
    currents = sparse.csr_array(
        (admittances, np.column_stack([near, far]).ravel(), 2 * np.arange(len(link) + 1)),
        shape=(len(link), len(nodes)),
    )
    axis = np.where(kinds == "mw", ACTIVE, APPARENT).astype(complex)
    return FlowLimits(near, currents, axis, limits[branch, end], kinds == "current", branch)


@lru_cache(maxsize=16)
def _no_rows(size: int) -> sparse.csr_array:
    return sparse.csr_array((0, size), dtype=complex)
