"""Collect the shadow prices of an answer, or of the closest dispatch if there is no answer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kronflow.grid import sensitivity
from kronflow.grid.island import Island
from kronflow.grid.network import Network
from kronflow.grid.power_flow import Flow
from kronflow.grid.shadow_prices import ShadowPrices
from kronflow.model.types import Ints
from kronflow.network.state import IslandState

if TYPE_CHECKING:
    from kronflow.network.opf.solution import OpfSolution


def shadow_prices_of_islands(network: Network, states: Sequence[IslandState]) -> ShadowPrices:
    """The nodal prices come from the exact Jacobian, whichever the method itself used."""
    end_prices, node_prices = np.zeros((len(network.branches), 2)), []
    for state in states:
        limits, point = state.limits, state.point
        lagrangian = sensitivity.Lagrangian(
            point.flow, point.balance_price, limits, point.limit_prices
        )
        node_prices.append(lagrangian.node_prices)
        priced = np.flatnonzero(point.limit_prices * (limits.branch >= 0))
        branch, near = limits.branch[priced], state.island.nodes[limits.node[priced]]
        at_second_end = near == network.links.ends[1, network.branches.link[branch]]
        end_prices[branch, at_second_end.astype(np.intp)] = point.limit_prices[priced]
    return ShadowPrices(
        nodes=np.concatenate([state.island.nodes for state in states]),
        v=np.concatenate([state.point.flow.v for state in states]),
        node_prices=np.concatenate(node_prices),
        end_prices=end_prices,
    )


def shadow_prices_of_imbalance(island: Island, flow: Flow, sign: float) -> ShadowPrices:
    """What a load at each node adds to a shortfall (sign 1) or to a surplus (sign -1)."""
    return ShadowPrices(island.nodes, flow.v, sensitivity.Lagrangian(flow, sign).node_prices)


def shadow_prices_of_opf(
    network: Network, found: OpfSolution, units: Ints | slice = slice(None)
) -> ShadowPrices:
    """Of one period, in which these units run."""
    nodes, sites = np.flatnonzero(~np.isnan(found.v)), network.sites
    reactive = found.node_prices[network.unit_node].imag
    if sites.q_costs is not None:
        reactive = reactive - sites.q_costs.slope(found.q_mvar)
    return ShadowPrices(
        nodes=nodes,
        v=found.v[nodes],
        node_prices=found.node_prices[nodes],
        end_prices=found.end_prices,
        angle_prices=np.append(found.angle_shadow_prices, 0.0)[network.branches.link],
        reactive_prices=np.where(np.isnan(sites.q_per_mw), found.q_shadow_prices, reactive)[units],
    )
