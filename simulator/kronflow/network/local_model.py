"""What a solver may know of a network: its losses and flow limits, expanded at one power flow."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kronflow.grid import sensitivity
from kronflow.grid.flow_limits import FlowLimits
from kronflow.grid.island import Island
from kronflow.grid.power_flow import Flow
from kronflow.model.types import Complexes, Floats, Ints
from kronflow.network.state import Iterate

_NEW_ROWS_AT_LEAST = 40
_NEAR_BINDING = 0.01
_SAME_VOLTAGE_PU, _SAME_PRICE = 0.05, 0.05
_SAME_DIRECTION = np.cos(np.radians(25))


class Curvature:
    """The reduced Hessian of the Lagrangian at one point. Rows are computed when first needed."""

    def __init__(self, island: Island, lagrangian: sensitivity.Lagrangian, point: Iterate) -> None:
        self._lagrangian, self._point = lagrangian, point
        self._nodes, self._place = island.unit_nodes
        self._rows = np.empty((len(self._nodes), len(self._nodes)))
        self._known = np.zeros(len(self._nodes), dtype=bool)

    def __call__(self, units: Ints) -> Floats:
        places = self._place[units]
        wanted = np.zeros(len(self._known), dtype=bool)
        wanted[places] = True
        if len(new := np.flatnonzero(wanted & ~self._known)):
            self._rows[new] = self._lagrangian.hessian(self._nodes[new], self._nodes)
            self._known[new] = True
        hessian = self._rows.take(places, axis=0).take(places, axis=1)
        return (hessian + hessian.T) / 2

    def serves(self, point: Iterate) -> bool:
        """Whether a point is so near that a new Hessian would not speed up convergence."""
        old = self._point
        if np.abs(point.flow.v - old.flow.v).max() > _SAME_VOLTAGE_PU:
            return False
        change = np.abs(point.limit_prices - old.limit_prices)
        alike = abs(point.balance_price - old.balance_price) <= _SAME_PRICE * abs(old.balance_price)
        return alike and bool((change <= _SAME_PRICE * old.limit_prices).all())


class NetworkModel:
    """The `LocalModel` of an island. A flow limit becomes a row once a move would violate it."""

    def __init__(
        self,
        island: Island,
        limits: FlowLimits,
        point: Iterate,
        excess: Floats,
        earlier: NetworkModel | None = None,
    ) -> None:
        self._island, self._limits, self._flow = island, limits, point.flow
        lagrangian = sensitivity.Lagrangian(
            point.flow, point.balance_price, limits, point.limit_prices
        )
        old = earlier and earlier.curvature
        reusable = isinstance(old, Curvature) and old.serves(point)
        self.curvature: Callable[[Ints], Floats] = (
            old if old and reusable else Curvature(island, lagrangian, point)
        )
        self.delivery = sensitivity.delivery(point.flow)[island.unit_node]
        self.shortfall_mw = point.flow.imbalance_mw
        self.prices = lagrangian.prices[island.unit_node]
        self.rows, self.margin = np.zeros((0, len(island.units))), np.zeros(0)
        self.row_limit: Ints = np.zeros(0, dtype=np.intp)
        self._row_direction: Complexes = np.zeros(0, dtype=complex)
        self.binding = np.zeros(0, dtype=bool)
        priced = point.limit_prices > 0
        if priced.any():
            near = np.abs(excess) < _NEAR_BINDING * (1 + np.abs(limits.limit))
            self.add_rows(np.flatnonzero(priced | near), limits.power(point.flow.v))
            self.binding = (priced & near)[self.row_limit]
        self.row_prices = point.limit_prices[self.row_limit]

    def add_violated_limits(self, move_mw: Floats) -> bool:
        limits = self._limits
        if not len(limits):
            return False
        injected = self._island.at_nodes(move_mw)
        power, allowed = sensitivity.predicted_readings(self._flow, limits, injected)
        excess = limits.reading(power) - allowed
        # A flow that turns far from a row's direction needs another row.
        turn = limits.direction(power)[self.row_limit] * self._row_direction.conj()
        excess[self.row_limit[turn.real > _SAME_DIRECTION]] = 0
        violated = np.flatnonzero(excess > 1e-8)
        if not len(violated):
            return False
        violated = violated[np.argsort(-excess[violated] / (np.abs(limits.limit[violated]) + 1))]
        self.add_rows(violated[: max(_NEW_ROWS_AT_LEAST, len(self.margin))], power)
        return True

    def add_rows(self, chosen: Ints, power: Complexes) -> None:
        """Linearise each of these limits along the direction of its `power` in the P-Q plane."""
        direction = self._limits.direction(power)[chosen]
        nodes = self._island.unit_node
        rows = sensitivity.limit_gradients(self._flow, self._limits, chosen, direction, nodes)
        self.rows = np.vstack([self.rows, rows])
        self.row_limit = np.append(self.row_limit, chosen)
        self._row_direction = np.append(self._row_direction, direction)
        self.binding = np.append(self.binding, np.zeros(len(chosen), dtype=bool))
        self.margin = np.append(self.margin, self._margin_at(self._flow, chosen, direction))

    def correct_for(self, move_mw: Floats, reached: Flow) -> None:
        """The second-order correction: shift the constraints by the linear model's error."""
        self.shortfall_mw = reached.imbalance_mw + float(self.delivery @ move_mw)
        limits = self._limits
        margin = self._margin_at(reached, self.row_limit, self._row_direction)
        turn = (
            limits.direction(limits.power(reached.v))[self.row_limit] * self._row_direction.conj()
        )
        margin = np.where(
            turn.real > _SAME_DIRECTION, -limits.excess(reached.v)[self.row_limit], margin
        )
        self.margin = margin + self.rows @ move_mw

    def by_limit(self, row_values: Floats) -> Floats:
        limits = self.row_limit[: len(row_values)]
        return np.bincount(limits, row_values, len(self._limits)).astype(float)

    def _margin_at(self, flow: Flow, chosen: Ints, direction: Complexes) -> Floats:
        power = self._limits.power(flow.v)[chosen]
        return self._limits.allowed(flow.v)[chosen] - (power * direction.conj()).real


class BlindModel(NetworkModel):
    """The same flow limits, seen by a dispatcher who takes the losses for a constant."""

    def __init__(self, island: Island, limits: FlowLimits, point: Iterate, excess: Floats) -> None:
        super().__init__(island, limits, point, excess)
        self.delivery = np.ones(len(island.units))
        self.prices = point.balance_price - self.row_prices @ self.rows
        self.curvature = lambda units: np.zeros((len(units), len(units)))
