"""The Newton-Raphson power flow, with a slack that any set of nodes can share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from kronflow.grid.circuit import Equations
from kronflow.grid.linear import Factors, SingularError
from kronflow.model.types import Complexes, Floats

LONGEST_ANGLE_STEP_RAD = 0.7
LONGEST_MAGNITUDE_STEP = 0.25
_NEGLIGIBLE_MW = 1e-7
_REUSE_FACTORS_BELOW = 0.1
"""The LU factors are reused for as long as each step cuts the mismatch to this share."""


@dataclass(frozen=True, eq=False)
class Flow:
    """Voltages at which each node injects its schedule plus `share * imbalance_mw`."""

    equations: Equations
    v: Complexes
    injections: Complexes
    share: Complexes
    imbalance_mw: float = 0.0
    iterations: int = 0
    dependent_mva: Complexes | None = None
    """As in `Island`. What those loads take beyond their power at 1 pu is in `injections`."""

    @classmethod
    def guess(cls, equations: Equations, v: Complexes, share: Complexes) -> Flow:
        """A starting point: these voltages, with the set-points imposed."""
        v = np.where(equations.holds, equations.vm_set_pu * v / np.abs(v), v)
        return cls(equations, v, equations.circuit.injections(v), share)

    def at(self, v: Complexes, imbalance_mw: float, iterations: int) -> Flow:
        injections = self.equations.circuit.injections(v)
        if self.dependent_mva is not None:
            vm_pu = np.abs(v)
            injections += (self.dependent_mva * [vm_pu - 1, vm_pu**2 - 1]).sum(axis=0)
        return Flow(
            self.equations, v, injections, self.share, imbalance_mw, iterations, self.dependent_mva
        )

    def under(self, dependent_mva: Complexes | None) -> Flow:
        """The same voltages, with these voltage-dependent loads."""
        if dependent_mva is self.dependent_mva:
            return self
        return replace(self, dependent_mva=dependent_mva).at(self.v, self.imbalance_mw, 0)

    def load_response(self, order: int) -> Complexes | float:
        """The first or second derivative of each node's load by its log magnitude."""
        if self.dependent_mva is None:
            return 0.0
        vm_pu = np.abs(self.v)
        return (self.dependent_mva * [vm_pu, 2**order * vm_pu**2]).sum(axis=0)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "factors"}

    @property
    def loss_mw(self) -> float:
        return float(self.injections.real.sum())

    @property
    def network_loss_mw(self) -> float:
        """`loss_mw` without what voltage-dependent loads take beyond their power at 1 pu."""
        if self.dependent_mva is None:
            return self.loss_mw
        return float(self.equations.circuit.injections(self.v).real.sum())

    @cached_property
    def terms(self) -> Complexes:
        return self.equations.circuit.terms(self.v)

    def jacobian(self) -> sparse.csc_array:
        diagonal = self.equations.circuit.diagonal
        by_angle, by_magnitude = -1j * self.terms, self.terms.copy()
        outflow = self.injections
        if self.dependent_mva is not None:
            outflow = self.equations.circuit.injections(self.v)
        by_angle[diagonal] += 1j * outflow
        by_magnitude[diagonal] += outflow + self.load_response(1)
        return self.equations.matrix(by_angle, by_magnitude, -self.equations.pack(self.share))

    @cached_property
    def factors(self) -> Factors:
        return Factors(self.jacobian(), self.equations.fill)

    @cached_property
    def imbalance_slopes(self) -> Complexes:
        """The derivatives of the imbalance by each node's injected P (real) and Q (imaginary)."""
        last = np.zeros(self.equations.size)
        last[-1] = 1
        return self.equations.unpack(self.factors.solve_transposed(last))

    def mismatch(self, schedule: Complexes) -> np.ndarray:
        return self.equations.pack(schedule + self.share * self.imbalance_mw - self.injections)


def newton_raphson(start: Flow, schedule: Complexes, most_factorisations: int = 12) -> Flow | None:
    """The power flow nearest to `start`, or None if the iteration does not converge."""
    flow, factors = start, None
    mismatch = flow.mismatch(schedule)
    iterations = 0
    while not (np.abs(mismatch) <= start.equations.tolerance_mva).all():
        fresh = factors is None
        if factors is None:
            most_factorisations -= 1
            if most_factorisations < 0:
                return None
            try:
                factors = flow.factors
            except SingularError:
                return None
        if eased := _after_easy_steps(flow, factors, schedule, mismatch, iterations):
            flow, iterations = eased, eased.iterations
            continue
        iterations += 1
        moved = _advance(flow, factors.solve(mismatch), iterations)
        if moved is None:
            return None
        left = moved.mismatch(schedule)
        shrink = np.sqrt((left @ left) / (mismatch @ mismatch))
        if shrink > _REUSE_FACTORS_BELOW:
            factors = None
        if fresh or shrink < 1:
            flow, mismatch = moved, left
    return flow if iterations else _with_hidden_imbalance(flow, schedule)


def _with_hidden_imbalance(flow: Flow, schedule: Complexes) -> Flow:
    """Recompute the imbalance of a start that met the tolerance without an iteration.

    Beside a branch of almost no impedance, the tolerance can exceed a whole change of output.
    """
    imbalance_mw = float((flow.injections - schedule).real.sum())
    hidden = abs(imbalance_mw - flow.imbalance_mw) > _NEGLIGIBLE_MW
    return replace(flow, imbalance_mw=imbalance_mw) if hidden else flow


def _after_easy_steps(
    flow: Flow, factors: Factors, schedule: Complexes, mismatch: Floats, iterations: int
) -> Flow | None:
    """Compiled: the steps that need no safeguard. They update `mismatch`. None if there is none."""
    if not factors.triangles or flow.dependent_mva is not None:
        return None
    from kronflow.grid import kernels

    equations, circuit, v = flow.equations, flow.equations.circuit, flow.v.copy()
    count, imbalance_mw = kernels.easy_steps(
        *(factors.triangles, (circuit.row_start, circuit.col, circuit.y), equations.from_pairs),
        *(equations.tolerance_mva, schedule, flow.share, v, mismatch, float(flow.imbalance_mw)),
        *(LONGEST_MAGNITUDE_STEP, _REUSE_FACTORS_BELOW),
    )
    return flow.at(v, imbalance_mw, iterations + count) if count else None


def _advance(flow: Flow, step: np.ndarray, iterations: int) -> Flow | None:
    equations = flow.equations
    change = equations.relative_change(step)
    length = 1.0
    largest = np.abs(change.view(float)).max()
    if not largest <= LONGEST_MAGNITUDE_STEP:
        if not np.isfinite(largest):
            return None
        # A long step can land on a low-voltage solution, or on none.
        first, second = equations.circuit.links.ends
        spread = np.abs(change.imag[first] - change.imag[second]).max(initial=0.0)
        sag = np.abs(change.real).max()
        length /= max(1.0, spread / LONGEST_ANGLE_STEP_RAD, sag / LONGEST_MAGNITUDE_STEP)
        change *= length
    v = flow.v * (1 + change.real) * np.exp(1j * change.imag)
    imbalance_mw = flow.imbalance_mw + length * float(step[-1])
    return flow.at(v, imbalance_mw, iterations)
