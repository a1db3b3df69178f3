"""Kron's loss formula.

It assumes that every load keeps its share of the total load current, every unit its Q/P ratio and
its voltage, and the reference bus its voltage. The textbook reaches the result through the bus
impedance matrix; one bordered sparse system gives the same without that inverse, and so needs no
path to ground.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from kronflow.grid.island import Island
from kronflow.grid.linear import Factors, SingularError
from kronflow.grid.power_flow import Flow
from kronflow.model.errors import InputError
from kronflow.model.loss import LossFormula
from kronflow.model.types import Floats

_LARGEST_Q_OVER_P = 100.0
"""Beyond it, as for a unit at 0 MW, the Mvar are taken as constant instead."""


def kron_formula(island: Island, flow: Flow, p_mw: Floats) -> LossFormula:
    """`p_mw` are the outputs in this flow, the slack's included."""
    circuit, v, node = island.circuit, flow.v, island.unit_node
    size, count = circuit.size, len(p_mw)
    q_mvar = _unit_mvar(island, flow, p_mw)
    follows = np.abs(q_mvar) < _LARGEST_Q_OVER_P * np.abs(p_mw)
    ratio = np.divide(q_mvar, p_mw, out=np.zeros(count), where=follows)
    per_mw = (1 - 1j * ratio) / v[node].conj()
    constant = -1j * np.where(follows, 0.0, q_mvar) / v[node].conj()

    load_current = circuit.ybus @ v
    np.subtract.at(load_current, node, per_mw * p_mw + constant)
    if np.abs(load_current).sum() < 1e-6:
        raise InputError("Kron's formula needs some load. Use --method taylor.")

    # Unknowns: the voltages and the size of the load current. A column per unit, then the rest.
    known = np.zeros((size + 1, count + 1), dtype=complex)
    known[node, np.arange(count)] = per_mw
    np.add.at(known[:, -1], node, constant)
    known[-1, -1] = v[circuit.reference]
    at_reference = np.zeros((1, size))
    at_reference[0, circuit.reference] = 1
    border = [sparse.csr_array(part) for part in (-load_current[:, None], at_reference)]
    bordered = sparse.block_array([[circuit.ybus, border[0]], [border[1], None]], format="csc")
    try:
        voltages = Factors(bordered, ordered=False).solve(known)[:-1]
    except SingularError as error:
        raise InputError(
            "The load currents cancel, so Kron's formula does not exist. Use --method taylor."
        ) from error

    # Only the Hermitian part of Y takes active power.
    absorbing = (circuit.ybus + circuit.ybus.conj().T) / 2
    currents = absorbing @ voltages
    form = voltages.real.T @ currents.real + voltages.imag.T @ currents.imag
    form = (form + form.T) / 2
    return LossFormula(form[:-1, :-1].copy(), 2 * form[-1, :-1], float(form[-1, -1]))


def _unit_mvar(island: Island, flow: Flow, p_mw: Floats) -> Floats:
    """The Mvar that holds a node's voltage, shared among its units in step with their MW."""
    weight = np.abs(p_mw) + 1e-9
    held = island.held_mvar(flow) + island.released_mvar
    return weight * held[island.unit_node] / island.at_nodes(weight).real[island.unit_node]
