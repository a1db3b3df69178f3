"""The fast-decoupled power flow (Stott and Alsac's XB) and the DC start."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from kronflow.grid.circuit import Equations
from kronflow.grid.linear import Factors
from kronflow.grid.power_flow import Flow
from kronflow.model.types import Complexes, Floats, Ints

_MOST_ITERATIONS = 200


class Decoupled:
    """The two constant matrices, factorised once. B' leaves out resistance, and B'' keeps it."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.circuit = equations, equations.circuit
        series = self.circuit.links.series
        impedance = 1 / series
        # A branch that is all but purely resistive must still tie its ends together.
        resistive = np.abs(impedance.imag) < 0.05 * np.abs(impedance)
        self._for_angles: Floats = 1 / np.where(resistive, np.abs(impedance), impedance.imag)
        self._for_magnitudes: Floats = np.where(resistive, self._for_angles, -series.imag)
        order = self.circuit.elimination_order
        self._angle_nodes = order[:-1]
        self._pq_nodes = order[~equations.holds[order]]

    def dc_start(self, p_mw: Floats) -> Complexes:
        """Voltages with the DC power flow's angles. The injections should sum to zero."""
        level = self.equations.vm_set_pu[self.equations.holds].mean()
        return level * np.exp(1j * self.dc_angles(p_mw))

    def dc_angles(self, p_mw: Floats) -> Floats:
        circuit = self.circuit
        first, second = circuit.links.ends
        shift_mw = self._for_angles * circuit.links.shift_rad
        p_mw = p_mw + np.bincount(first, shift_mw, circuit.size)
        p_mw -= np.bincount(second, shift_mw, circuit.size)
        # In the Jacobian's layout, with ones for the magnitudes, it needs no pattern of its own.
        b_prime, ones = np.zeros((2, len(circuit.y)), dtype=complex)
        entries = circuit.entry(circuit.links.ends, circuit.links.ends[::-1])
        b_prime -= np.bincount(entries.ravel(), np.tile(self._for_angles, 2), len(b_prime))
        b_prime[circuit.diagonal] -= circuit.row_sums(b_prime)
        ones[circuit.diagonal] = 1j
        equations, at_reference = self.equations, np.zeros(self.equations.size)
        at_reference[-1] = 1
        factors = Factors(equations.matrix(b_prime, ones, at_reference), equations.fill)
        angles = equations.relative_change(factors.solve(equations.pack(p_mw.astype(complex)))).imag
        return circuit.reference_angle_rad + angles

    def solve(self, start: Flow, schedule: Complexes) -> Flow | None:
        """The exact power flow with a single slack, or None if it does not converge."""
        circuit, angle_nodes, pq_nodes = self.circuit, self._angle_nodes, self._pq_nodes
        share = np.zeros(circuit.size, dtype=complex)
        share[circuit.reference] = 1
        v = start.v.copy()
        for iteration in range(_MOST_ITERATIONS):
            flow = start.at(v, 0.0, iteration)
            injections = flow.injections
            imbalance_mw = float((injections - schedule)[circuit.reference].real)
            flow = replace(flow, share=share, imbalance_mw=imbalance_mw)
            mismatch = np.abs(flow.mismatch(schedule))
            if (mismatch <= self.equations.tolerance_mva).all():
                return flow
            if not mismatch.max() < 1e12:
                break
            active = (schedule - injections).real / np.abs(v)
            v[angle_nodes] *= np.exp(1j * self._angle_factors.solve(active[angle_nodes]))
            if len(pq_nodes):
                vm = np.abs(v[pq_nodes])
                reactive = (schedule - start.at(v, 0.0, 0).injections).imag[pq_nodes] / vm
                v[pq_nodes] *= 1 + self._magnitude_factors.solve(reactive) / vm
        return None

    @cached_property
    def _angle_factors(self) -> Factors:
        return self._factorise(self._for_angles, np.zeros(self.circuit.size), self._angle_nodes)

    @cached_property
    def _magnitude_factors(self) -> Factors:
        circuit = self.circuit
        series = np.tile(circuit.links.series.imag, 2)
        to_ground = np.bincount(circuit.links.ends.ravel(), series, circuit.size).astype(float)
        to_ground -= circuit.y[circuit.diagonal].imag
        return self._factorise(self._for_magnitudes, to_ground, self._pq_nodes)

    def _factorise(self, susceptance: Floats, to_ground: Floats, nodes: Ints) -> Factors:
        place = np.full(self.circuit.size, -1, dtype=np.int32)
        place[nodes] = np.arange(len(nodes))
        first, second = place[self.circuit.links.ends]
        rows = np.concatenate([first, second, first, second, place])
        cols = np.concatenate([first, second, second, first, place])
        values = np.concatenate([susceptance, susceptance, -susceptance, -susceptance, to_ground])
        kept = (rows >= 0) & (cols >= 0)
        shape = (len(nodes), len(nodes))
        return Factors(sparse.csc_array((values[kept], (rows[kept], cols[kept])), shape=shape))
