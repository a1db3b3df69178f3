"""Branch flows and loadings, in the terms that the case states its limits in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.grid.network import Network
from kronflow.model.types import Complexes, Floats, Label
from kronflow.model.violation import Violation

MEASURES = {"current": "%", "mva": "MVA", "mw": "MW"}


@dataclass(frozen=True, eq=False)
class BranchFlows:
    power: Complexes
    """Shape (branches, 2): into each end."""
    loading_percent: Floats


def branch_flows(network: Network, v: Complexes) -> BranchFlows:
    """`v` is by node, as from `Network.by_node`."""
    links, link = network.links, network.branches.link
    at_ends = v[links.ends]
    power = at_ends * (links.own * at_ends + links.mutual * at_ends[::-1]).conj()
    dead = np.full((2, 1), np.nan)
    power = np.hstack([power, dead])[:, link].T
    vm_pu = np.hstack([np.abs(at_ends), dead])[:, link].T
    return BranchFlows(np.nan_to_num(power), loadings(network, power, vm_pu))


def loadings(network: Network, power: Complexes, vm_pu: Floats) -> Floats:
    """Each branch's loading in percent at its worse end, from arrays of shape (branches, 2)."""
    kinds = network.branches.kinds(network.flow_limit)[:, None]
    reading = np.where(kinds == "mw", np.abs(power.real), np.abs(power))
    reading /= np.where(kinds == "current", vm_pu, 1.0)
    return 100 * np.fmax.reduce(reading / network.branches.full_at_ends(network.flow_limit), axis=1)


def measure_per_percent(network: Network) -> Floats:
    """A limit on current is stated in percent of the rating, and the others in MVA or MW."""
    by_current = network.branches.kinds(network.flow_limit) == "current"
    return np.where(by_current, 1.0, network.branches.full_mva / 100)


def end_buses(network: Network) -> list[list[Label | None]]:
    """The from buses and the to buses; None for the star point of a trafo3w."""
    labels = [*network.bus_labels, None]
    return [[labels[bus] for bus in ends] for ends in network.branches.bus.T.tolist()]


def overload(network: Network, branch: int, loading_percent: float, *, enforced: bool) -> Violation:
    branches = network.branches
    kind = network.flow_limit or branches.kind[branch]
    scale = 1.0 if kind == "current" else branches.full_mva[branch] / 100
    value, limit = loading_percent * scale, float(branches.limit_percent[branch] * scale)
    label, measure = branches.label[branch], MEASURES[kind]
    name = f"branch {label}" if network.names.branches else label
    ends = "-".join(str(network.bus_labels[bus]) for bus in branches.bus[branch] if bus >= 0)
    message = (
        f"{name} (bus {ends}) {'is loaded to' if kind == 'current' else 'carries'} {value:.6g} "
        f"{measure}, {value - limit:.4g} over its limit of {limit:.6g}"
    )
    return Violation("branch", label, value, limit, value - limit, measure, message, enforced)
