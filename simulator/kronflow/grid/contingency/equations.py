"""The power flow equations of a whole network, in a layout that no outage changes.

Node i has the rows 2i and 2i + 1. They stand for its active and reactive power balance, and for
the unknowns that go with them: its voltage angle and the logarithm of its voltage magnitude. A
mask says which rows are equations. A slack bus has no active power equation, a PV bus has no
reactive one, and a de-energised bus has neither. So islands, several slack buses and a change of
bus type all use one sparsity pattern and one elimination order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from kronflow.grid.circuit import COMPILED_FROM_NODES, Circuit, Links
from kronflow.grid.linear import Factors, FillPattern, SingularError
from kronflow.grid.network import Network
from kronflow.grid.power_flow import LONGEST_ANGLE_STEP_RAD, LONGEST_MAGNITUDE_STEP
from kronflow.model.types import Bools, Complexes, Floats, Ints

_MOST_ITERATIONS = 15


class NodalPattern:
    """The admittances of the base case, and where their entries stand in the Jacobian."""

    def __init__(self, network: Network) -> None:
        reference = int(network.unit_node[network.slack_units[0]])
        self.circuit = circuit = Circuit(network.links, network.shunts, reference, 0.0)
        self.order: Ints = (2 * circuit.elimination_order[:, None] + np.arange(2)).ravel()
        """The rows, in the order of the Jacobian."""
        self.place: Ints = np.argsort(self.order)
        entry, unknown, equation = np.indices((len(circuit.y), 2, 2)).reshape(3, -1)
        self._rows = 2 * circuit.row[entry] + equation
        self._columns = 2 * circuit.col[entry] + unknown
        places = self.place[[self._rows, self._columns]].astype(np.int32)
        self._matrix = sparse.csc_array((np.arange(len(entry)), tuple(places)))
        self._matrix.sum_duplicates()

    def without(self, links: Ints, share: float) -> Complexes:
        """The entries of the admittance matrix, less this share of these links."""
        circuit, y = self.circuit, self.circuit.y.copy()
        nodes, admittances = link_ends(circuit.links, np.arange(2)[:, None], links)
        np.subtract.at(y, circuit.entry(nodes[..., :1], nodes), share * admittances)
        return y

    def matrix(self, derivatives: Complexes, is_equation: Bools) -> sparse.csc_array:
        """The Jacobian. A row that is no equation is that of the identity, as is its column."""
        kept = is_equation[self._rows] & is_equation[self._columns]
        values = np.where(kept, derivatives.view(float).ravel(), self._rows == self._columns)
        pattern = self._matrix
        return sparse.csc_array((values[pattern.data], pattern.indices, pattern.indptr))

    @cached_property
    def fill(self) -> FillPattern | None:
        return FillPattern(self._matrix) if self.circuit.size >= COMPILED_FROM_NODES else None


@dataclass(frozen=True, eq=False)
class PowerFlowEquations:
    """V conj(Y V) + what voltage-dependent loads take beyond their power at 1 pu = `schedule`."""

    pattern: NodalPattern
    y: Complexes
    dependent_mva: Complexes
    """Shape (2, nodes): the load at constant current, and at constant impedance."""
    schedule: Complexes
    is_equation: Bools
    tolerance_mva: Floats
    """Both by row."""

    def injections(self, v: Complexes) -> Complexes:
        circuit, vm_pu = self.pattern.circuit, np.abs(v)
        into_branches = v * circuit.row_sums(self.y * v[circuit.col]).conj()
        return into_branches + (self.dependent_mva * [vm_pu - 1, vm_pu**2 - 1]).sum(axis=0)

    def mismatch(self, v: Complexes) -> Floats:
        return (self.schedule - self.injections(v)).view(float) * self.is_equation

    def derivatives(self, v: Complexes) -> Complexes:
        """By entry ij of Y: of the injection at i, by the angle and the log magnitude at j."""
        circuit, vm_pu = self.pattern.circuit, np.abs(v)
        terms = v[circuit.row] * (self.y * v[circuit.col]).conj()
        derivatives, total = np.column_stack([-1j * terms, terms]), circuit.row_sums(terms)
        of_loads = (self.dependent_mva * [vm_pu, 2 * vm_pu**2]).sum(axis=0)
        derivatives[circuit.diagonal] += np.column_stack([1j * total, total + of_loads])
        return derivatives

    def jacobian(self, v: Complexes) -> sparse.csc_array:
        return self.pattern.matrix(self.derivatives(v), self.is_equation)

    def factors(self, v: Complexes) -> Factors:
        return Factors(self.jacobian(v), self.pattern.fill)

    def adjoint(self, factors: Factors, gradient: Floats) -> Complexes:
        """The sensitivity to each scheduled MW (real) and Mvar of a function with this gradient."""
        right = (gradient * self.is_equation)[self.pattern.order]
        return factors.solve_transposed(right)[self.pattern.place].view(complex)

    def newton_step(self, v: Complexes, mismatch: Floats) -> Complexes:
        """The next voltages. A long step is shortened, as it may land on a low-voltage solution."""
        pattern = self.pattern
        step = self.factors(v).solve(mismatch[pattern.order])[pattern.place]
        angle, magnitude = step[::2], step[1::2]
        first, second = pattern.circuit.links.ends
        spread = np.abs(angle[first] - angle[second]).max(initial=0.0) / LONGEST_ANGLE_STEP_RAD
        shortening = max(1.0, spread, np.abs(magnitude).max() / LONGEST_MAGNITUDE_STEP)
        moved: Complexes = v * (1 + magnitude / shortening) * np.exp(1j * angle / shortening)
        return moved

    def solve(self, v: Complexes) -> Complexes | None:
        """Newton-Raphson from these voltages; None if it does not converge."""
        for _ in range(_MOST_ITERATIONS):
            mismatch = self.mismatch(v)
            if (np.abs(mismatch) <= self.tolerance_mva).all():
                return v
            if not np.isfinite(mismatch).all():
                break
            try:
                v = self.newton_step(v, mismatch)
            except SingularError:
                break
        return None


def link_ends(links: Links, end: Ints, link: Ints) -> tuple[Ints, Complexes]:
    """The near and far node of these ends, and their self and mutual admittance, on a last axis."""
    nodes = np.stack([links.ends[end, link], links.ends[1 - end, link]], axis=-1)
    return nodes, np.stack([links.y_self[end, link], links.y_mutual[end, link]], axis=-1)


def end_derivatives(v: Complexes, admittances: Complexes) -> Complexes:
    """Of the power into an end: by the near angle and log magnitude, and then by the far ones.

    The last axes have the near and far voltage, and the self and mutual admittance.
    """
    near = v[..., 0]
    by_self = near * (admittances[..., 0] * near).conj()
    by_mutual = near * (admittances[..., 1] * v[..., 1]).conj()
    return np.stack([1j * by_mutual, by_mutual + 2 * by_self, -1j * by_mutual, by_mutual], axis=-1)
