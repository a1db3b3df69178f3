"""Where no output is given, an island's further slacks keep their voltage angles, as in `runpp`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.decoupled import Decoupled
from kronflow.grid.island import Island
from kronflow.grid.network import Network
from kronflow.grid.power_flow import Flow
from kronflow.model.errors import ConvergenceError, Diagnosis
from kronflow.model.types import Bools, Floats, Ints
from kronflow.model.wording import naming

_MOST_STEPS = 20
_CONVERGED_MW = 1e-6


def further_slacks(network: Network) -> Bools:
    """By unit: the ext_grids that are no reference, and have no output in the base case."""
    return network.further_ext_grids & np.isnan(network.sites.base_case_mw)


def by_dc_flow(network: Network, p_mw: Floats, keeps_angle: Bools) -> Floats:
    """A first guess for the units that keep their angles: at 0 MW there may be no power flow."""
    p_mw = np.where(keeps_angle, 0.0, p_mw)
    for island in network.islands:
        if len(units := _moving(island, keeps_angle)):
            angles, nodes = Decoupled(island.equations).dc_angles, island.unit_node[units]
            injected, one_mw = (
                island.net_injection(p_mw[island.units]).real,
                np.eye(len(island.units)),
            )
            found = angles(injected)[nodes]
            slopes = [
                angles(injected + island.at_nodes(one_mw[u]).real)[nodes] - found for u in units
            ]
            off_rad = network.sites.angle_rad[island.units[units]] - found
            p_mw[island.units[units]] = _least_squares(np.transpose(slopes), off_rad)
    return p_mw


def at_their_angles(
    case: Case, p_mw: Floats, keeps_angle: Bools, flows_of: Callable[[Floats], list[Flow]]
) -> tuple[Floats, list[Flow]]:
    """The outputs at which these units keep their angles, by Newton's method, and the flows."""
    network = case.require_network("a power flow")
    if not keeps_angle.any():
        return p_mw, flows_of(p_mw)
    for _ in range(_MOST_STEPS):
        flows = flows_of(p_mw)
        pairs = zip(network.islands, flows, strict=True)
        step_mw = network.by_unit([_step(network, *pair, keeps_angle) for pair in pairs])
        if np.abs(step_mw).max() < _CONVERGED_MW:
            return p_mw, flows
        p_mw = p_mw + step_mw
    names = case.fleet.names(keeps_angle)
    raise ConvergenceError(
        f"The AC power flow has no solution with {naming(names, '{} at [its|their] angle[|s]')}. "
        "Correct va_degree, or give the outputs with --at FILE.",
        elements=names,
        diagnosis=Diagnosis("power_flow"),
    )


def _step(network: Network, island: Island, flow: Flow, keeps_angle: Bools) -> Floats:
    step_mw = np.zeros(len(island.units))
    if len(units := _moving(island, keeps_angle)):
        nodes = island.unit_node[units]
        places, injected = (
            flow.equations.angle_at[nodes],
            np.zeros((flow.equations.size, len(units))),
        )
        injected[places, np.arange(len(units))] = 1
        off_rad = np.angle(
            np.exp(1j * network.sites.angle_rad[island.units[units]]) / flow.v[nodes]
        )
        step_mw[units] = _least_squares(flow.factors.solve(injected)[places], off_rad)
    return step_mw


def _moving(island: Island, keeps_angle: Bools) -> Ints:
    """Positions among its units. One beside the reference has no angle of its own."""
    return np.flatnonzero(
        keeps_angle[island.units] & (island.unit_node != island.circuit.reference)
    )


def _least_squares(slopes: Floats, off_rad: Floats) -> Floats:
    """Slacks on one node have the same column, and this moves them alike."""
    return np.linalg.lstsq(slopes, off_rad, rcond=1e-9)[0].astype(float)
