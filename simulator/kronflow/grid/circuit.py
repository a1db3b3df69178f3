"""The admittances of one island, and the fixed sparsity pattern of its Jacobian.

Admittances are multiplied by the MVA base, so that powers come out in MW and Mvar.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse

from kronflow.grid.linear import FillPattern, fill_reducing_order
from kronflow.model.types import Bools, Complexes, Floats, Ints

COMPILED_FROM_NODES = 100
"""A smaller network is solved before numba has started."""


@dataclass(frozen=True, eq=False)
class Links:
    """Two-ports. The current into end `e` is y_self[e] V[ends[e]] + y_mutual[e] V[ends[1-e]].

    `y_self` has the self admittances Yff and Ytt, and `y_mutual` has Yft and Ytf.
    """

    ends: Ints
    y_self: Complexes
    y_mutual: Complexes
    shift_rad: Floats
    angle_limits_rad: Floats
    """Shape (2, links): the least and the most by which the first end's angle may lead."""

    @property
    def series(self) -> Complexes:
        """The series admittance, with the phase shift taken out."""
        return -self.y_mutual[0] * np.exp(-1j * self.shift_rad)

    def take(self, links: Ints, renumbered: Ints | None = None) -> Links:
        ends, *others = (getattr(self, field.name)[..., links] for field in fields(self))
        return Links(ends if renumbered is None else renumbered[ends], *others)


class Circuit:
    """The bus admittance matrix as a list of entries, symmetric in pattern, diagonal included."""

    def __init__(self, links: Links, shunts: Complexes, reference: int, angle_rad: float) -> None:
        self.links, self.reference, self.reference_angle_rad = links, reference, angle_rad
        self.size = size = len(shunts)
        self.shunt_mw: Floats = shunts.real
        """Taken by each node's shunts at 1 pu."""
        nodes, near, far = np.arange(size), links.ends.ravel(), links.ends[::-1].ravel()
        keys = np.concatenate([nodes * size + nodes, near * size + near, near * size + far])
        self._keys, entry = np.unique(keys, return_inverse=True)
        self.y = np.zeros(len(self._keys), dtype=complex)
        np.add.at(
            self.y, entry, np.concatenate([shunts, links.y_self.ravel(), links.y_mutual.ravel()])
        )
        self.row, self.col = np.divmod(self._keys, size)
        self.row_start = np.searchsorted(self.row, np.arange(size + 1))
        self.diagonal = self.entry(nodes, nodes)
        self.mirror = self.entry(self.col, self.row)
        self.ybus = sparse.csr_array((self.y, self.col, self.row_start), shape=(size, size))
        # Rounding alone leaves this much mismatch at a node with very short branches.
        self.tolerance_mva = 1e-9 + 16 * np.finfo(float).eps * self.row_sums(np.abs(self.y))

    def entry(self, row: Ints, col: Ints) -> Ints:
        return np.searchsorted(self._keys, row * self.size + col)

    def row_sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.row_start[:-1])

    def injections(self, v: Complexes) -> Complexes:
        return v * self.row_sums(self.y * v[self.col]).conj()

    def terms(self, v: Complexes) -> Complexes:
        """V_i conj(Y_ij V_j) for each entry. A row's terms sum to its injection."""
        return v[self.row] * (self.y * v[self.col]).conj()

    @cached_property
    def elimination_order(self) -> Ints:
        """An order of the nodes that keeps the factors sparse, with the reference last."""
        order = fill_reducing_order(self.row_start, self.col)
        return np.append(order[order != self.reference], self.reference)


class Equations:
    """The power flow equations for one choice of PV and PQ nodes.

    Every node has a P equation and an angle. A PQ node also has a Q equation and a log magnitude.
    The reference angle is known, so its place, the last, goes to the imbalance: the power that the
    slack must add. That unknown's column has the slack's participation factors.
    """

    def __init__(self, circuit: Circuit, vm_set_pu: Floats) -> None:
        self.circuit, self.vm_set_pu = circuit, vm_set_pu
        self.holds: Bools = ~np.isnan(vm_set_pu)
        self.free = np.flatnonzero(~self.holds)
        order = circuit.elimination_order
        widths = np.where(self.holds[order], 1, 2)
        self.size = int(widths.sum())
        self.angle_at = np.empty(circuit.size, dtype=np.intp)
        self.angle_at[order] = np.cumsum(widths) - widths
        self.magnitude_at = np.where(self.holds, self.size, self.angle_at + 1)
        """One past the end where the magnitude is no unknown."""
        self.from_pairs = np.empty(self.size, dtype=np.intp)
        """By equation: twice its node, plus one for Q."""
        self.from_pairs[self.angle_at] = 2 * np.arange(circuit.size)
        self.from_pairs[self.magnitude_at[self.free]] = 2 * self.free + 1
        self.tolerance_mva = circuit.tolerance_mva[self.from_pairs // 2]
        self._lay_out_matrix()

    @cached_property
    def fill(self) -> FillPattern | None:
        return FillPattern(self._pattern) if self.circuit.size >= COMPILED_FROM_NODES else None

    def holding(self, vm_set_pu: Floats) -> Equations:
        """The same equations, with other set-points at the same nodes."""
        changed = copy.copy(self)
        changed.vm_set_pu = vm_set_pu
        return changed

    def pack(self, power: Complexes) -> Floats:
        """The P and Q of each node that have an equation, in the equations' order."""
        return power.view(float)[self.from_pairs]

    def unpack(self, values: Floats) -> Complexes:
        """The inverse of `pack`, with zero where there is no equation."""
        pairs = np.zeros(2 * self.circuit.size)
        pairs[self.from_pairs] = values
        return pairs.view(complex)

    def relative_change(self, step: Floats) -> Complexes:
        """dV / V at each node for a step in the unknowns."""
        change = 1j * self.unpack(step).conj()
        change[self.circuit.reference] = 0
        return change

    def matrix(
        self, by_angle: Complexes, by_magnitude: Complexes, last: Floats
    ) -> sparse.csc_array:
        """A matrix with a 2x2 block per admittance entry: real parts in P rows, imaginary in Q."""
        values = np.concatenate([by_angle.view(float), by_magnitude.view(float), last])
        # Sharing the checked pattern saves more than a small factorisation costs.
        matrix = object.__new__(sparse.csc_array)
        vars(matrix).update(vars(self._pattern), data=values[self._sources])
        return matrix

    def _lay_out_matrix(self) -> None:
        row, col, last = self.circuit.row, self.circuit.col, self.size - 1
        equations = np.column_stack([self.angle_at[row], self.magnitude_at[row]]).ravel()
        unknowns = np.repeat(np.concatenate([self.angle_at[col], self.magnitude_at[col]]), 2)
        rows = np.concatenate([equations, equations, np.arange(self.size)])
        cols = np.concatenate([unknowns, np.full(self.size, last)])
        kept = rows < self.size
        kept[: len(unknowns)] &= unknowns < last
        sources = np.flatnonzero(kept)
        places = (rows[sources].astype(np.int32), cols[sources].astype(np.int32))
        self._pattern = sparse.csc_array((sources, places), shape=(self.size, self.size))
        self._pattern.sum_duplicates()
        self._sources = self._pattern.data
