"""Where no output is given, an island's further slacks hold their angles, as in `runpp`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kronflow.grid.island import Island
from kronflow.grid.network import Network
from kronflow.grid.power_flow import Flow
from kronflow.model.errors import ConvergenceError, Diagnosis, name_some
from kronflow.model.types import Bools, Floats

_MOST_STEPS = 20
_SETTLED_MW = 1e-6


def further_slacks(network: Network) -> Bools:
    """By unit: the slacks that are no reference, and have no stock output."""
    further = network.sites.is_slack & np.isnan(network.sites.stock_mw)
    further[network.slack_units] = False
    return further


def sharing_the_balance(network: Network, p_mw: Floats, holding: Bools) -> Floats:
    """A start that strains no single slack: those that are `holding` take equal shares."""
    p_mw = p_mw.copy()
    for island in network.islands:
        if len(own := island.units[holding[island.units]]):
            slacks = np.append(own, island.units[island.slack_unit])
            p_mw[slacks] = 0.0
            p_mw[slacks] = (island.rough_generation_mw - p_mw[island.units].sum()) / len(slacks)
    return p_mw


def at_their_angles(
    network: Network, p_mw: Floats, holding: Bools, flows_of: Callable[[Floats], list[Flow]]
) -> tuple[Floats, list[Flow]]:
    """Newton's method on the outputs of the units that are `holding`, with each island's flow."""
    if not holding.any():
        return p_mw, flows_of(p_mw)
    for _ in range(_MOST_STEPS):
        flows, wanted_rad = flows_of(p_mw), network.sites.angle_rad
        step_mw = network.by_unit(
            [
                _step(island, flow, holding[island.units], wanted_rad[island.units])
                for island, flow in zip(network.islands, flows, strict=True)
            ]
        )
        if np.abs(step_mw).max() < _SETTLED_MW:
            return p_mw, flows
        p_mw = p_mw + step_mw
    names = np.array(network.sites.names)[holding].tolist()
    raise ConvergenceError(
        f"The AC power flow has no solution with {name_some(names)} at their angles. Correct "
        "va_degree, or give the outputs with --at FILE.",
        elements=names,
        diagnosis=Diagnosis("power_flow"),
    )


def _step(island: Island, flow: Flow, holding: Bools, wanted_rad: Floats) -> Floats:
    step_mw = np.zeros(len(island.units))
    units = np.flatnonzero(holding & (island.unit_node != island.circuit.reference))
    if len(units):
        nodes = island.unit_node[units]
        places, injected = (
            flow.equations.angle_at[nodes],
            np.zeros((flow.equations.size, len(units))),
        )
        injected[places, np.arange(len(units))] = 1
        off_rad = np.angle(np.exp(1j * wanted_rad[units]) / flow.v[nodes])
        # Slacks on one node have the same column, and least squares moves them alike.
        step_mw[units] = np.linalg.lstsq(flow.factors.solve(injected)[places], off_rad, 1e-12)[0]
    return step_mw
