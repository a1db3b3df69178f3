"""What a solver may know of a network: losses and flow limits near one power flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.grid import sensitivity
from kronflow.grid.island import Island
from kronflow.grid.meters import Meters
from kronflow.grid.power_flow import Flow
from kronflow.model.types import Complexes, Floats, Ints

_NEW_ROWS_AT_LEAST = 40
_SAME_DIRECTION = np.cos(np.radians(25))


@dataclass(frozen=True, eq=False)
class Point:
    """Outputs, their power flow, and the latest prices of the balance and of each meter."""

    p_mw: Floats
    flow: Flow
    balance_price: float
    meter_prices: Floats


class NetworkModel:
    """The `LocalModel` of an island. Rows and Hessian columns are found when first asked for."""

    def __init__(self, island: Island, meters: Meters, point: Point, excess: Floats) -> None:
        self._island, self._meters, self._flow = island, meters, point.flow
        self._lagrangian = sensitivity.Lagrangian(
            point.flow, point.balance_price, meters, point.meter_prices
        )
        self.delivery = sensitivity.delivery(point.flow)[island.unit_node]
        self.shortfall_mw = point.flow.imbalance_mw
        self.prices = self._lagrangian.prices[island.unit_node]
        self.rows, self.room = np.zeros((0, len(island.units))), np.zeros(0)
        self.row_meter: Ints = np.zeros(0, dtype=np.intp)
        self._row_direction: Complexes = np.zeros(0, dtype=complex)
        self.binding = np.zeros(0, dtype=bool)
        self._nodes: Ints = np.zeros(0, dtype=np.intp)
        self._response, self._hessian = np.zeros((self._flow.equations.size, 0)), np.zeros((0, 0))
        if point.meter_prices.any():
            self.add_rows(np.flatnonzero(point.meter_prices), meters.power(point.flow.v))
            self.binding = np.abs(excess[self.row_meter]) < 0.01 * (
                1 + meters.limit[self.row_meter]
            )

    def curvature(self, units: Ints) -> Floats:
        nodes = self._island.unit_node[units]
        new = np.setdiff1d(nodes, self._nodes)
        if len(new):
            old = len(self._nodes)
            response = sensitivity.state_response(self._flow, new)
            self._response = np.hstack([self._response, response]) if old else response
            self._nodes = np.append(self._nodes, new)
            self._hessian = self._lagrangian.hessian(self._response)
        place = np.empty(self._island.circuit.size, dtype=np.intp)
        place[self._nodes] = np.arange(len(self._nodes))
        return self._hessian[np.ix_(place[nodes], place[nodes])]

    def add_broken_limits(self, move_mw: Floats) -> bool:
        meters = self._meters
        if not len(meters):
            return False
        injected = self._island.at_nodes(move_mw)
        power, allowed = sensitivity.predicted_readings(self._flow, meters, injected)
        excess = meters.reading(power) - allowed
        # A flow that turns far from a row's direction needs another row.
        turn = meters.direction(power)[self.row_meter] * self._row_direction.conj()
        excess[self.row_meter[turn.real > _SAME_DIRECTION]] = 0
        broken = np.flatnonzero(excess > 1e-8)
        if not len(broken):
            return False
        broken = broken[np.argsort(-excess[broken] / (np.abs(meters.limit[broken]) + 1))]
        self.add_rows(broken[: max(_NEW_ROWS_AT_LEAST, len(self.room))], power)
        return True

    def add_rows(self, chosen: Ints, power: Complexes) -> None:
        """Limit these meters along the direction that their `power` has."""
        direction = self._meters.direction(power)[chosen]
        rows = sensitivity.meter_gradients(self._flow, self._meters, chosen, direction)
        self.rows = np.vstack([self.rows, rows[:, self._island.unit_node]])
        self.row_meter = np.append(self.row_meter, chosen)
        self._row_direction = np.append(self._row_direction, direction)
        self.binding = np.append(self.binding, np.zeros(len(chosen), dtype=bool))
        self.room = np.append(self.room, self._room_at(self._flow, chosen, direction))

    def correct_for(self, move_mw: Floats, reached: Flow) -> None:
        """Shift the constraints by what the first-order model missed for this move."""
        self.shortfall_mw = reached.imbalance_mw + float(self.delivery @ move_mw)
        meters = self._meters
        room = self._room_at(reached, self.row_meter, self._row_direction)
        turn = (
            meters.direction(meters.power(reached.v))[self.row_meter] * self._row_direction.conj()
        )
        room = np.where(
            turn.real > _SAME_DIRECTION, -meters.excess(reached.v)[self.row_meter], room
        )
        self.room = room + self.rows @ move_mw

    def by_meter(self, row_values: Floats) -> Floats:
        meters = self.row_meter[: len(row_values)]
        return np.bincount(meters, row_values, len(self._meters)).astype(float)

    def _room_at(self, flow: Flow, chosen: Ints, direction: Complexes) -> Floats:
        power = self._meters.power(flow.v)[chosen]
        return self._meters.allowed(flow.v)[chosen] - (power * direction.conj()).real


class BlindModel(NetworkModel):
    """The same flow limits, seen by a dispatcher who takes the losses for a constant."""

    def __init__(self, island: Island, meters: Meters, point: Point, excess: Floats) -> None:
        super().__init__(island, meters, point, excess)
        self.delivery = np.ones(len(island.units))
        self.prices = point.balance_price - point.meter_prices[self.row_meter] @ self.rows

    def curvature(self, units: Ints) -> Floats:
        return np.zeros((len(units), len(units)))
