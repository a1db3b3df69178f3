"""The single outages (N-1 contingencies) of a network, and the ratings that apply after them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kronflow.grid.network import Network
from kronflow.model.types import Bools, Floats, Label


@dataclass(frozen=True)
class Outage:
    kind: Literal["branch", "unit", "dcline"]
    position: int
    """Among the network's branches, its units or its DC lines."""
    label: Label
    branches: tuple[int, ...] = ()
    """The branches that it concerns. The windings of a trafo3w go out together."""
    lost_share: float = 1.0
    """Of those branches' admittance: 1/n if one of n parallel circuits is lost."""

    @property
    def opened(self) -> tuple[int, ...]:
        """The branches that carry nothing afterwards."""
        return self.branches if self.lost_share == 1 else ()

    def name(self, network: Network) -> str:
        """In words, as in "branch 3" or "line 3 circuit"."""
        if self.kind == "unit":
            return f"unit {self.label}"
        table = network.branches.table[self.position] if self.branches else "dcline"
        named = str(self.label).startswith(f"{table} ")
        return str(self.label) if named else f"{self.kind} {self.label}"

    def share_left(self, branch: int) -> float:
        """The share of this branch's circuits, and so of its rating, that stays in service."""
        return 1 - self.lost_share if branch in self.branches else 1.0


def supplied_nodes(network: Network) -> Bools:
    return network.island_of_node[:-1] >= 0


def energised_branches(network: Network) -> Bools:
    energised_links = supplied_nodes(network)[network.links.ends[0]]
    return np.append(energised_links, False)[network.branches.link]


def branch_outages(network: Network) -> list[Outage]:
    """One for each energised branch, and one more for a single circuit of a parallel row."""
    branches = network.branches
    keys = list(zip(branches.table.tolist(), branches.row.tolist(), strict=True))
    by_element: dict[tuple[str, int], list[int]] = {}
    for branch in np.flatnonzero(energised_branches(network)).tolist():
        by_element.setdefault(keys[branch], []).append(branch)
    outages = []
    for members in by_element.values():
        first = members[0]
        label, circuits = branches.label[first], int(branches.circuits[first])
        outages.append(Outage("branch", first, label, tuple(members)))
        if circuits > 1:
            outages.append(Outage("branch", first, f"{label} circuit", (first,), 1 / circuits))
    return outages


def unit_outages(labels: Iterable[Label]) -> list[Outage]:
    return [Outage("unit", unit, label) for unit, label in enumerate(labels)]


def dc_line_outages(network: Network) -> list[Outage]:
    return [Outage("dcline", k, label) for k, label in enumerate(network.dc_lines.labels.tolist())]


def emergency_percent(network: Network, factor: float | None) -> Floats:
    """By branch: the loading allowed after an outage; NaN where there is no limit.

    A `factor` multiplies the normal limit. A branch that has none keeps its emergency rating.
    """
    normal, stated = network.branches.limit_percent, network.branches.emergency_percent
    first, second = (stated, normal) if factor is None else (factor * normal, stated)
    limit = np.where(np.isnan(first), second, first)
    return np.where(np.isfinite(limit), limit, np.nan)
