"""Single outages: what each takes out of its island, and what it cuts off."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import networkx as nx
import numpy as np

from kronflow.grid.island import Island
from kronflow.grid.network import Network
from kronflow.model.types import Floats, Ints, Label


@dataclass(frozen=True, eq=False)
class Outage:
    kind: Literal["branch", "unit"]
    position: int
    """Among the network's branches, or in the fleet."""
    label: Label
    island: int
    ends: tuple[tuple[int, int], ...] = ()
    """The (end, link) pairs of the island that no longer draw current.

    A hidden node that is left alone, such as a star point, keeps one of its own ends. It then
    follows its neighbour without acting on it, so the island keeps its numbering.
    """
    branches: tuple[int, ...] = ()
    """All that go out: the windings of a trafo3w do so together."""
    cut_off: Ints | None = None
    """If it splits its island: the island's nodes that lose their way to the slack."""


def island_links(network: Network) -> tuple[Ints, Ints]:
    """By link, with a last entry for -1: its island (or -1), and its position there."""
    island_of = np.full(network.size, -1)
    for number, island in enumerate(network.islands):
        island_of[island.nodes] = number
    owner = np.append(island_of[network.links.ends[0]], -1)
    place = np.zeros(len(owner), dtype=np.intp)
    for number in range(len(network.islands)):
        place[owner == number] = np.arange(np.count_nonzero(owner == number))
    return owner, place


def branch_outages(network: Network) -> list[Outage]:
    """Of all branches, but for those that carry nothing as it is."""
    branches, (owner, place) = network.branches, island_links(network)
    keys = list(zip(branches.table.tolist(), branches.row.tolist(), strict=True))
    together: dict[tuple[str, int], list[int]] = {}
    for branch in np.flatnonzero(owner[branches.link] >= 0).tolist():
        together.setdefault(keys[branch], []).append(branch)
    graphs = [_Graph(island) for island in network.islands]
    owner, place = owner[branches.link], place[branches.link]
    outages = []
    for members in together.values():
        first = members[0]
        ends, cut_off = graphs[owner[first]].without([int(place[k]) for k in members])
        label, island = branches.label[first], int(owner[first])
        outages.append(Outage("branch", first, label, island, ends, tuple(members), cut_off))
    return outages


def unit_outages(network: Network, labels: Iterable[Label]) -> list[Outage]:
    """One for each unit, in the fleet's order."""
    island = network.by_unit([np.full(len(i.units), k) for k, i in enumerate(network.islands)])
    return [Outage("unit", unit, label, int(island[unit])) for unit, label in enumerate(labels)]


def emergency_percent(network: Network, factor: float | None) -> Floats:
    """By branch: the loading allowed after an outage; NaN where there is no limit."""
    normal, stated = network.branches.limit_percent, network.branches.emergency_percent
    limit = np.where(np.isnan(stated), normal, stated) if factor is None else factor * normal
    return np.where(np.isfinite(limit), limit, np.nan)


class _Graph:
    """An island's graph. Its bridges, and what lies beyond each, are found once."""

    def __init__(self, island: Island) -> None:
        self._root = island.circuit.reference
        self._ends: list[list[int]] = island.circuit.links.ends.T.tolist()
        self._hidden = np.array([label is None for label in island.node_labels])
        self._count = Counter(frozenset(pair) for pair in self._ends)
        self._graph = graph = nx.Graph()
        graph.add_node(self._root)
        graph.add_edges_from(self._ends)
        self._bridges = {p for p in map(frozenset, nx.bridges(graph)) if self._count[p] == 1}
        # In depth-first order, all that lies beyond a bridge follows its far node without a gap.
        tree = list(nx.dfs_edges(graph, self._root))
        self._order = np.array([self._root, *(child for _, child in tree)])
        self._turn, self._below = np.argsort(self._order), [1] * len(self._order)
        for parent, child in reversed(tree):
            self._below[parent] += self._below[child]

    def without(self, links: list[int]) -> tuple[tuple[tuple[int, int], ...], Ints | None]:
        """An outage's `ends` and `cut_off`."""
        ends = [(end, link) for link in links for end in (0, 1)]
        if (beyond := self._beyond(links)) is None:
            return tuple(ends), None
        if not self._hidden[beyond].all():
            return (), beyond
        alone = set(beyond.tolist())
        for end, link in ends * len(alone):
            near, far = self._ends[link][end], self._ends[link][1 - end]
            if near in alone and far not in alone:
                alone.remove(near)
                ends.remove((end, link))
        return tuple(ends), None

    def _beyond(self, links: list[int]) -> Ints | None:
        pairs = [self._ends[link] for link in links]
        if len(pairs) > 1:
            left = nx.restricted_view(self._graph, [], [tuple(pair) for pair in pairs])
            reached = list(nx.node_connected_component(left, self._root))
            return np.setdiff1d(self._order, reached) if len(reached) < len(self._order) else None
        if frozenset(pairs[0]) not in self._bridges:
            return None
        far = max(pairs[0], key=self._turn.__getitem__)
        return self._order[self._turn[far] :][: self._below[far]]
