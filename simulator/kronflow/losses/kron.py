"""Kron's loss formula.

It assumes that every load keeps its share of the total load current, every unit its Q/P ratio and
its voltage, and the reference bus its voltage. The textbook reaches the result through the bus
impedance matrix; one bordered sparse system gives the same without that inverse, and so needs no
path to ground.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from kronflow.grid.circuit import Circuit
from kronflow.grid.island import Island
from kronflow.grid.linear import Factors, SingularError, symmetric_product
from kronflow.grid.power_flow import Flow
from kronflow.model.errors import InputError
from kronflow.model.loss import LossFormula
from kronflow.model.types import Complexes, Floats

_LARGEST_Q_OVER_P = 100.0
"""Beyond it, as for a unit at 0 MW, the reactive power is taken as constant instead."""
_COLUMNS_AT_ONCE = 64


def kron_formula(island: Island, flow: Flow, p_mw: Floats) -> LossFormula:
    """`p_mw` are the outputs in this flow, the slack's included."""
    circuit, v, node = island.circuit, flow.v, island.unit_node
    count = len(p_mw)
    q_mvar = _unit_mvar(island, flow, p_mw)
    follows = np.abs(q_mvar) < _LARGEST_Q_OVER_P * np.abs(p_mw)
    ratio = np.divide(q_mvar, p_mw, out=np.zeros(count), where=follows)
    per_mw = (1 - 1j * ratio) / v[node].conj()
    constant = -1j * np.where(follows, 0.0, q_mvar) / v[node].conj()

    load_current = circuit.ybus @ v
    np.subtract.at(load_current, node, per_mw * p_mw + constant)
    if np.abs(load_current).sum() < 1e-6:
        raise InputError("Kron's formula needs some load. Use another method.")

    # A column for each unit's MW, then one for all the rest.
    rows = np.concatenate([node, node, [circuit.size]])
    columns = np.append(np.arange(count), np.full(count + 1, count))
    known = sparse.csc_array(
        (np.concatenate([per_mw, constant, [v[circuit.reference]]]), (rows, columns))
    )
    try:
        form = _loss_form(circuit, load_current, known)
    except SingularError as error:
        raise InputError(
            "The load currents cancel, so Kron's formula does not exist. Use another method."
        ) from error
    return LossFormula(form[:-1, :-1].copy(), 2 * form[-1, :-1], float(form[-1, -1]))


def _loss_form(circuit: Circuit, load_current: Complexes, known: sparse.csc_array) -> Floats:
    """The losses as a quadratic form in the weights of these columns.

    The unknowns are the voltages and the size of the load current. A second, transposed solve
    takes the place of a dense product over all nodes.
    """
    at_reference = np.zeros((1, circuit.size))
    at_reference[0, circuit.reference] = 1
    border = [sparse.csr_array(part) for part in (-load_current[:, None], at_reference)]
    bordered = sparse.block_array([[circuit.ybus, border[0]], [border[1], None]], format="csr")
    # Only the Hermitian part of Y takes active power.
    absorbing = sparse.block_diag([(circuit.ybus + circuit.ybus.conj().T) / 2, [[0]]], "csr")
    order = np.append(circuit.elimination_order, circuit.size)
    # Times j, so that the susceptances are the pivots.
    factors = Factors(_in_real_pairs(1j * bordered[order][:, order]))
    weights = _in_real_pairs(absorbing[order][:, order])
    sources = _in_real_pairs(1j * known[order])[:, ::2]
    form = np.empty((sources.shape[1],) * 2)
    for first in range(0, len(form), _COLUMNS_AT_ONCE):
        part = slice(first, first + _COLUMNS_AT_ONCE)
        voltages = factors.solve(sources[:, part].toarray(order="C"))
        form[part] = (sources.T @ factors.solve_transposed(symmetric_product(weights, voltages))).T
    return (form + form.T) / 2


def _in_real_pairs(matrix: sparse.sparray) -> sparse.csc_array:
    turned = sparse.kron(matrix.imag, np.array([[0.0, -1.0], [1.0, 0.0]]), "csc")
    return sparse.csc_array(sparse.kron(matrix.real, np.eye(2), "csc") + turned)


def _unit_mvar(island: Island, flow: Flow, p_mw: Floats) -> Floats:
    """The reactive power of each PV node, shared among its units in proportion to their output."""
    weight = np.abs(p_mw) + 1e-9
    total_mvar = island.regulating_mvar(flow) + island.released_mvar
    return weight * total_mvar[island.unit_node] / island.at_nodes(weight).real[island.unit_node]
