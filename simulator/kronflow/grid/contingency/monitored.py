"""The branch ends whose loading is monitored after an outage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.grid.contingency.equations import link_ends
from kronflow.grid.contingency.events import energised_branches
from kronflow.grid.network import Network
from kronflow.model.types import Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class MonitoredEnds:
    """Each rated end of each energised branch, sorted by branch.

    The loss of one of several parallel circuits lowers a branch's admittance and its rating in
    the same ratio, so these data give the loading of the circuits that remain as well.
    """

    branch: Ints
    end: Ints
    link: Ints
    nodes: Ints
    admittances: Complexes
    """These two are as from `link_ends`, with the admittances per percent of loading."""
    kinds: Floats
    """Two columns, of 1 or 0: whether reactive power counts, and whether current is limited."""
    mva_per_percent: Floats

    @classmethod
    def of(cls, network: Network) -> MonitoredEnds:
        branches = network.branches
        per_percent = branches.full_at_ends() / 100
        branch, end = np.nonzero(np.isfinite(per_percent) & energised_branches(network)[:, None])
        link, kind, mva = branches.link[branch], branches.kind[branch], per_percent[branch, end]
        nodes, admittances = link_ends(network.links, end, link)
        kinds = np.column_stack([kind != "mw", kind == "current"]).astype(float)
        return cls(branch.copy(), end, link, nodes, admittances / mva[:, None], kinds, mva)

    def of_branch(self, branch: int) -> Ints:
        return np.arange(*np.searchsorted(self.branch, [branch, branch + 1]))

    def flows_percent(self, v: Complexes, chosen: Ints | slice = slice(None)) -> Complexes:
        """The magnitude of each is the loading at that end."""
        at, (counts_reactive, is_current) = v[self.nodes[chosen]], self.kinds[chosen].T
        power = at[:, 0] * (self.admittances[chosen] * at).sum(axis=1).conj()
        return (power.real + 1j * counts_reactive * power.imag) / np.abs(at[:, 0]) ** is_current
