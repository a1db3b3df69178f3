"""Branch flows and loadings, in the terms that the case states its limits in."""

from __future__ import annotations

import numpy as np

from kronflow.grid.network import Network
from kronflow.model.number_formats import told_apart
from kronflow.model.types import Complexes, Floats, Label
from kronflow.model.violation import Violation

MEASURES = {"current": "%", "mva": "MVA", "mw": "MW"}


def branch_powers(network: Network, v: Complexes) -> tuple[Complexes, Floats]:
    """The power into each end, of shape (..., branches, 2), and each branch's loading.

    `v` is by node, as from `Network.by_node`, and may have a row for each period.
    """
    links, link = network.links, network.branches.link
    shape = (*v.shape[:-1], len(link), 2)
    power, vm_pu, live = np.full(shape, np.nan, complex), np.full(shape, np.nan), link >= 0
    near = v[..., links.ends.T[link[live]]]
    currents = links.y_self.T[link[live]] * near + links.y_mutual.T[link[live]] * near[..., ::-1]
    power[..., live, :], vm_pu[..., live, :] = near * currents.conj(), np.abs(near)
    return np.nan_to_num(power), loadings(network, power, vm_pu)


def loadings(network: Network, power: Complexes, vm_pu: Floats) -> Floats:
    """Each branch's loading in percent at its worse end, from shapes (..., branches, 2)."""
    kinds = network.branches.kind[:, None]
    reading = np.where(kinds == "mw", np.abs(power.real), np.abs(power))
    reading /= np.where(kinds == "current", vm_pu, 1.0) * network.branches.full_at_ends()
    return 100 * np.fmax(reading[..., 0], reading[..., 1])


def measure_per_percent(network: Network) -> Floats:
    """A limit on current is stated in percent of the rating, and the others in MVA or MW."""
    by_current = network.branches.kind == "current"
    return np.where(by_current, 1.0, network.branches.full_mva / 100)


def end_buses(network: Network) -> list[list[Label | None]]:
    """The from buses and the to buses; None for the star point of a trafo3w."""
    labels = [*network.bus_labels, None]
    return [[labels[bus] for bus in ends] for ends in network.branches.bus.T.tolist()]


def overload(
    network: Network,
    branch: int,
    loading_percent: float,
    *,
    enforced: bool,
    limits_percent: Floats | None = None,
    of: str = "limit",
) -> Violation:
    """Against the branch's normal limit, unless others are given. `of` is the word for it."""
    branches = network.branches
    kind = branches.kind[branch]
    scale = 1.0 if kind == "current" else float(branches.full_mva[branch]) / 100
    limits_percent = branches.limit_percent if limits_percent is None else limits_percent
    value, limit = loading_percent * scale, float(limits_percent[branch]) * scale
    label, measure = branches.label[branch], MEASURES[kind]
    name, ends = branches.describe(branch, network.bus_labels)
    shown, bound = told_apart(value, limit)
    message = (
        f"{name} (bus {ends}) {'is loaded to' if kind == 'current' else 'carries'} {shown} "
        f"{measure}, {value - limit:.4g} over its {of} of {bound}"
    )
    return Violation("branch", label, value, limit, value - limit, measure, message, enforced)
