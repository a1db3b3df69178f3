"""The bridges of a graph: the links whose loss disconnects it."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from kronflow.model.types import Ints


class Bridges:
    """From one depth-first search, in place of a search of the graph for each outage.

    By Tarjan's rule, an edge of the search tree is a bridge if no other edge leaves the subtree
    below it. That subtree, whose nodes the search visits in a row, is what the bridge cuts off.
    """

    def __init__(self, size: int, ends: Ints) -> None:
        # A last node leads to every other, so that one search reaches all islands.
        edges = np.hstack([ends, ends[::-1], np.array([np.full(size, size), np.arange(size)])])
        graph = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), shape=(size + 1,) * 2)
        self._order, parent = depth_first_order(graph, size)
        self._turn = turn = np.argsort(self._order)
        upper, lower = np.where(turn[ends[0]] < turn[ends[1]], ends, ends[::-1])
        in_tree = np.flatnonzero(parent[lower] == upper)
        in_tree = in_tree[np.unique(lower[in_tree], return_index=True)[1]]  # One of parallel links.
        others, reach = np.setdiff1d(np.arange(len(lower)), in_tree), turn.copy()
        np.minimum.at(reach, lower[others], turn[upper[others]])
        earliest, above, self._subtree_size = reach.tolist(), parent.tolist(), [1] * (size + 1)
        for node in self._order[:0:-1].tolist():
            earliest[above[node]] = min(earliest[above[node]], earliest[node])
            self._subtree_size[above[node]] += self._subtree_size[node]
        found = in_tree[(np.array(earliest) >= turn)[lower[in_tree]]]
        self._lower_node = dict(zip(found.tolist(), lower[found].tolist(), strict=True))
        self.parts = np.full(size + 1, -1)
        """A number for each node's connected part, with a last entry of -1."""
        for root in np.flatnonzero(parent == size).tolist():
            self.parts[self._subtree(root)] = root

    def __contains__(self, link: int) -> bool:
        return link in self._lower_node

    def parts_without(self, bridge: int) -> Ints:
        parts, node = self.parts.copy(), self._lower_node[bridge]
        parts[self._subtree(node)] = node
        return parts

    def _subtree(self, node: int) -> Ints:
        nodes: Ints = self._order[self._turn[node] :][: self._subtree_size[node]]
        return nodes
