"""What the methods on a network pass to each other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from kronflow.grid.flow_limits import FlowLimits
from kronflow.grid.island import Island
from kronflow.grid.network import Network
from kronflow.grid.operating_point import OperatingPoint
from kronflow.grid.power_flow import Flow
from kronflow.model.fleet import Fleet
from kronflow.model.progress import Round
from kronflow.model.types import Floats, Status
from kronflow.model.wording import Note

End = Literal["optimal", "overloaded", "unbalanced", "not_converged"]


@dataclass(frozen=True, eq=False)
class Iterate:
    """Outputs, their power flow, and the latest multipliers of the balance and of each limit."""

    p_mw: Floats
    flow: Flow
    balance_price: float
    limit_prices: Floats


@dataclass(frozen=True, eq=False)
class IslandState:
    """An island at a solved power flow. Its equations show which PV buses have become PQ."""

    island: Island
    limits: FlowLimits
    point: Iterate


@dataclass(frozen=True, eq=False)
class IslandOutcome(IslandState):
    """Where a loop stopped, and why. Only "optimal" is an answer."""

    end: End
    rounds: tuple[Round, ...]
    status: Status = "locally_optimal"
    notes: tuple[Note, ...] = ()
    interrupted: bool = False


Loop: TypeAlias = Callable[[Island, Fleet, FlowLimits, Iterate], IslandOutcome]
"""A network method: from a solved flow to where it stops."""


def operating_point_of(network: Network, states: Sequence[IslandState]) -> OperatingPoint:
    p_mw = network.by_unit([state.point.p_mw for state in states])
    return OperatingPoint(p_mw, network.by_node([state.point.flow.v for state in states]))
