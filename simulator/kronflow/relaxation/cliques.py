"""The maximal cliques of a chordal graph that contains the network.

A Hermitian matrix whose entries are known on a chordal graph has a positive semidefinite completion
exactly if its block on each maximal clique is positive semidefinite (Grone and others, 1984).
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator

from kronflow.model.types import Ints


def maximal_cliques(size: int, ends: Ints) -> Iterator[list[int]]:
    """Nodes are eliminated one at a time, each time the one that adds the fewest edges."""
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for first, second in ends.T.tolist():
        if first != second:
            neighbours[first].add(second)
            neighbours[second].add(first)

    def rank(node: int) -> tuple[int, int, int]:
        around = neighbours[node]
        present = sum(len(around & neighbours[other]) for other in around)
        return len(around) * (len(around) - 1) - present, len(around), node

    ranks = {node: rank(node) for node in range(size)}
    waiting = sorted(ranks.values())
    cliques_of: list[list[set[int]]] = [[] for _ in range(size)]
    while waiting:
        entry = heapq.heappop(waiting)
        if ranks.get(node := entry[2]) != entry:
            continue
        del ranks[node]
        around = neighbours[node]
        if around and not any(around <= clique for clique in cliques_of[node]):
            members = around | {node}
            yield sorted(members)
            for other in around:
                cliques_of[other].append(members)
        for other in around:
            neighbours[other] |= around
            neighbours[other] -= {node, other}
        for other in around:
            ranks[other] = rank(other)
            heapq.heappush(waiting, ranks[other])
