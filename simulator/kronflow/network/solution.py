"""The answer of any method on a whole network, before it is checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from kronflow.grid import sensitivity
from kronflow.grid.case import Case
from kronflow.grid.network import Network
from kronflow.grid.operating_point import OperatingPoint
from kronflow.grid.shadow_prices import ShadowPrices
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.progress import Round
from kronflow.model.types import Complexes, Floats, Status
from kronflow.model.wording import Note
from kronflow.network.islands import dispatch_islands
from kronflow.network.methods import (
    NETWORK_METHODS,
    imported,
    limits_enforced,
    uses_decoupled_factors,
)
from kronflow.network.shadow_prices import shadow_prices_of_islands
from kronflow.network.state import IslandOutcome, IslandState, operating_point_of

if TYPE_CHECKING:
    from kronflow.network.opf.solution import OpfSolution


@dataclass(frozen=True, eq=False)
class NetworkSolution:
    network: Network
    point: OperatingPoint
    states: Sequence[IslandState]
    """Each island's power flow there."""
    node_prices: Complexes
    """By node: the LMP of active power (real part), and of reactive power (imaginary part)."""
    branch_worth: Floats
    """By branch: the shadow price of its limit, times the limit."""
    enforced: frozenset[str]
    rounds: tuple[Round, ...]
    find_shadow_prices: Callable[[], ShadowPrices]
    status: Status = "locally_optimal"
    notes: tuple[Note, ...] = ()
    interrupted: bool = False
    decoupled: bool = False
    """Whether the prices come from fast-decoupled penalty factors."""
    opf: OpfSolution | None = None
    """Under `--opf`: the prices of the further limits."""
    secured: bool = False
    """Whether contingency constraints contribute to the prices."""

    @property
    def system_lambda(self) -> float:
        return float(self.node_prices[self.network.unit_node[self.network.slack_units[0]]].real)

    @property
    def congested(self) -> bool:
        """Whether any limit of the network can be in the prices."""
        return (
            self.opf is not None
            or self.secured
            or bool(self.branch_worth.any())
            or any(state.point.limit_prices.any() for state in self.states)
        )

    def cost(self, fleet: Fleet) -> float:
        return fleet.cost(self.point.p_mw) + self.network.cost_of(self.point.set_points)

    def cost_of_more_load(self, shape_mva: Complexes) -> float:
        """Per MW, when the loads grow in proportion to these."""
        loads = self.network.loads
        live, taken = loads.node >= 0, loads.at_voltages(shape_mva, np.abs(self.point.v))
        cost = (self.node_prices[loads.node].conj() * taken).real[live].sum()
        return float(cost / shape_mva.real[live].sum())


def solve_network(
    case: Case, method: str, settings: Settings, warm: NetworkSolution | None = None
) -> NetworkSolution:
    """The unchecked optimum, or the reason that there is none. `warm` is a similar case's."""
    network, window = case.require_network(f"method {method}"), case.fleet.ramp_window()
    if case.opf or not NETWORK_METHODS[method].loop:
        return imported(NETWORK_METHODS[method].opf)(case, settings)
    outcomes = dispatch_islands(case, window, method, settings, warm=warm.states if warm else ())
    decoupled = uses_decoupled_factors(method, settings)
    worth = np.zeros(len(network.branches) + 1)
    for outcome in outcomes:
        limits, point = outcome.limits, outcome.point
        np.add.at(worth, limits.branch, point.limit_prices * limits.allowed(point.flow.v))
    return NetworkSolution(
        network=network,
        point=operating_point_of(network, outcomes),
        states=outcomes,
        node_prices=network.by_node([node_prices(outcome, decoupled) for outcome in outcomes]),
        branch_worth=worth[:-1],
        enforced=limits_enforced(case, method),
        rounds=_combined_rounds(network, outcomes),
        find_shadow_prices=partial(shadow_prices_of_islands, network, outcomes),
        status="feasible" if any(o.status == "feasible" for o in outcomes) else "locally_optimal",
        notes=tuple(note for outcome in outcomes for note in outcome.notes),
        interrupted=any(outcome.interrupted for outcome in outcomes),
        decoupled=decoupled,
    )


def node_prices(state: IslandState, decoupled: bool = False) -> Complexes:
    point = state.point
    if decoupled:
        return point.balance_price * sensitivity.decoupled_delivery(point.flow).astype(complex)
    return sensitivity.Lagrangian(
        point.flow, point.balance_price, state.limits, point.limit_prices
    ).node_prices


def _combined_rounds(network: Network, outcomes: Sequence[IslandOutcome]) -> tuple[Round, ...]:
    """Totals over the islands, with the first one's lambda. A finished island stays as it is."""
    if len(outcomes) == 1:
        return outcomes[0].rounds
    rounds = []
    for number in range(max(len(outcome.rounds) for outcome in outcomes)):
        parts = [outcome.rounds[min(number, len(outcome.rounds) - 1)] for outcome in outcomes]
        totals = {
            name: sum(getattr(part, name) for part in parts)
            for name in ("cost", "loss_mw", "mismatch_mw")
        }
        for name in ("p_mw", "penalty_factors"):
            totals[name] = network.by_unit([getattr(part, name) for part in parts])
        rounds.append(Round(parts[0].system_lambda, **totals))
    return tuple(rounds)
