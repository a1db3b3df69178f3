"""First and second derivatives of a solved power flow with respect to injected active power."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from kronflow.grid.flow_limits import APPARENT, FlowLimits
from kronflow.grid.linear import Factors, symmetric_product
from kronflow.grid.power_flow import Flow
from kronflow.model.types import Complexes, Floats, Ints

_COLUMNS_AT_ONCE = 64
"""Few enough to stay in the cache."""


def delivery(flow: Flow) -> Floats:
    """MW that the slack saves per MW injected at each node: one over the penalty factor."""
    return -flow.imbalance_slopes.real


def decoupled_delivery(flow: Flow) -> Floats:
    """`delivery` from the P-angle block alone, which leaves out how voltages respond."""
    equations = flow.equations
    places = np.sort(equations.angle_at)
    block = flow.jacobian()[places][:, places]
    gradient = np.zeros(equations.size)
    gradient[-1] = 1
    gradient[places] = Factors(block).solve_transposed(gradient[places])
    return -gradient[equations.angle_at]


def limit_gradients(
    flow: Flow, limits: FlowLimits, chosen: Ints, direction: Complexes, nodes: Ints
) -> Floats:
    """A row per chosen limit: its excess along `direction`, per MW injected at these nodes."""
    rows = np.empty((len(chosen), len(nodes)))
    for block in _blocks(len(chosen)):
        places, which, values = _limit_entries(flow, limits, chosen[block], direction[block])
        by_state = _columns(flow, places, which, values, len(chosen[block]))
        rows[block] = flow.factors.solve_transposed(by_state)[flow.equations.angle_at[nodes]].T
    return rows


def predicted_readings(
    flow: Flow, limits: FlowLimits, injected: Complexes
) -> tuple[Complexes, Floats]:
    """Each limit's power, and what it is allowed, to first order after a change of injections."""
    equations, v = flow.equations, flow.v
    change = equations.relative_change(flow.factors.solve(equations.pack(injected)))
    near = change[limits.node]
    power = limits.power(v) * (1 + near) + v[limits.node] * (limits.currents @ (v * change)).conj()
    return power, limits.allowed(v) * (1 + limits.by_current * near.real)


class Lagrangian:
    """`balance_price * imbalance + limit_prices @ excess`, as a function of the injections."""

    def __init__(
        self,
        flow: Flow,
        balance_price: float = 1.0,
        limits: FlowLimits | None = None,
        limit_prices: Floats | None = None,
    ) -> None:
        self._flow = flow
        circuit = flow.equations.circuit
        self._extra_terms = np.zeros(len(circuit.y), dtype=complex)
        self._turns: tuple[Ints, Ints, Floats, Floats] | None = None
        self.node_prices = -balance_price * flow.imbalance_slopes
        """The LMPs of active power (real) and of reactive power (imaginary)."""
        if limits is not None and limit_prices is not None and limit_prices.any():
            self.node_prices -= _adjoint(flow, self._add_limits(limits, limit_prices))

    @property
    def prices(self) -> Floats:
        """What one more MW of load costs at each node."""
        return self.node_prices.real

    def hessian(self, nodes: Ints, among: Ints | None = None) -> Floats:
        """The reduced Hessian Z'WZ: a row for each of `nodes`, and a column for each of `among`.

        `among` is `nodes` by default. Z is the sensitivity of the state to each node's active
        power. It is never stored whole: a few columns at a time go forward through the Jacobian,
        through W, and back.
        """
        equations, factors = self._flow.equations, self._flow.factors
        wanted = equations.angle_at[nodes if among is None else among]
        hessian = np.empty((len(nodes), len(wanted)))
        for block in _blocks(len(nodes)):
            places = equations.angle_at[nodes[block]]
            injected = np.zeros((equations.size, len(places)))
            injected[places, np.arange(len(places))] = 1
            response = factors.solve(injected)
            response[-1] = 0
            weighted = symmetric_product(self._weights, response)
            weighted[-1] = 0
            hessian[block] = factors.solve_transposed(weighted)[wanted].T
        return hessian

    @cached_property
    def _weights(self) -> sparse.csc_array:
        """W: the Hessian in the voltage unknowns."""
        flow, circuit = self._flow, self._flow.equations.circuit
        terms = self.node_prices.conj()[circuit.row] * flow.terms + self._extra_terms
        terms[circuit.diagonal] += self.node_prices.conj() * flow.load_response(2) / 4
        paired = terms + terms[circuit.mirror].conj()
        sums = circuit.row_sums(paired)
        by_angle, by_magnitude = paired.copy(), 1j * paired
        by_angle[circuit.diagonal] -= sums
        by_magnitude[circuit.diagonal] += 1j * sums
        size = flow.equations.size
        weights = flow.equations.matrix(by_angle, by_magnitude, np.zeros(size))
        if self._turns is None:
            return weights
        places, which, values, stiffness = self._turns
        kept = places < size - 1
        at = (places[kept].astype(np.int32), which[kept].astype(np.int32))
        turning = sparse.csc_array(
            ((np.sqrt(stiffness)[which] * values)[kept], at), (size, len(stiffness))
        )
        return weights + turning @ turning.T

    def _add_limits(self, limits: FlowLimits, all_prices: Floats) -> Floats:
        """Take in the second derivatives of the priced limits, and return their gradient."""
        flow, circuit = self._flow, self._flow.equations.circuit
        chosen = np.flatnonzero(all_prices)
        prices, near = all_prices[chosen], limits.node[chosen]
        power = limits.power(flow.v)
        direction = limits.direction(power)[chosen]
        which, far, terms = limits.terms(flow.v, chosen)
        priced = (prices * direction.conj())[which] * terms
        np.add.at(self._extra_terms, circuit.entry(near[which], far), priced)
        allowance = prices * (limits.by_current * limits.allowed(flow.v))[chosen]
        np.add.at(self._extra_terms, circuit.diagonal[near], -allowance / 4)

        # |S| also curves as S turns: by (the change across S)^2 / |S|.
        size = np.maximum(np.abs(power[chosen]), 0.1 * np.abs(limits.limit[chosen]) + 1e-9)
        stiffness = np.where(limits.axis[chosen] == APPARENT, prices / size, 0.0)
        if stiffness.any():
            across = _limit_entries(flow, limits, chosen, 1j * direction, with_allowance=False)
            self._turns = (*across, stiffness)

        places, which, values = _limit_entries(flow, limits, chosen, direction)
        return _columns(flow, places, 0 * which, prices[which] * values, 1)[:, 0]


def _blocks(count: int) -> Iterator[slice]:
    width = math.ceil(count / math.ceil(count / _COLUMNS_AT_ONCE)) if count else 1
    return (slice(start, start + width) for start in range(0, count, width))


def _adjoint(flow: Flow, gradient: Floats) -> Complexes:
    """Turn a gradient in the unknowns into one in each node's P (real) and Q (imaginary)."""
    return flow.equations.unpack(flow.factors.solve_transposed(gradient))


def _limit_entries(
    flow: Flow, limits: FlowLimits, chosen: Ints, direction: Complexes, with_allowance: bool = True
) -> tuple[Ints, Ints, Floats]:
    """The gradients of limits in the unknowns, as places, limits and values to be summed."""
    angle_at, magnitude_at = flow.equations.angle_at, flow.equations.magnitude_at
    which, far, terms = limits.terms(flow.v, chosen)
    terms *= direction.conj()[which]
    node = limits.node[chosen]
    near = node[which]
    allowance = with_allowance * (limits.by_current * limits.allowed(flow.v))[chosen]
    places = [angle_at[near], angle_at[far], magnitude_at[near], magnitude_at[far]]
    return (
        np.concatenate([*places, magnitude_at[node]]),
        np.concatenate([which, which, which, which, np.arange(len(chosen))]),
        np.concatenate([-terms.imag, terms.imag, terms.real, terms.real, -allowance]),
    )


def _columns(flow: Flow, places: Ints, which: Ints, values: Floats, count: int) -> Floats:
    size = flow.equations.size
    kept = places < size - 1  # The reference angle and the PV magnitudes are not unknowns.
    summed = np.bincount(places[kept] * count + which[kept], values[kept], size * count)
    return summed.reshape(size, count).astype(float, copy=False)
