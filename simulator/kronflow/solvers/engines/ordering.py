"""A fill-reducing order in which to eliminate a graph's nodes."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spilu

from kronflow.model.compiling import kernel
from kronflow.model.sparsity import elimination_tree
from kronflow.model.types import Bools, Ints


def elimination_places(size: int, edges: Ints, last: Ints | None = None) -> tuple[Ints, Ints]:
    """Each node's place in a minimum-degree order, and each place's parent in the tree (or -1).

    Every subtree takes consecutive places, which keeps a column near those that update it.
    The nodes in `last` come after all others, in the order given.
    """
    turn = np.zeros(size, dtype=np.intp)
    if last is not None:
        turn[last] = np.arange(1, len(last) + 1)
    # Minimum degree takes quadratic time over a node that touches most others. Those go last.
    turn[np.bincount(edges.ravel(), minlength=size) > 16 + 10 * np.sqrt(size)] = size + 1
    places = _minimum_degree(size, edges[:, ~turn[edges].any(axis=0)] if turn.any() else edges)
    if turn.any():
        places = np.argsort(np.lexsort((places, turn)))
    return postordered(places, edges)


def postordered(places: Ints, edges: Ints) -> tuple[Ints, Ints]:
    """An order with the same fill in which each subtree is contiguous, and its elimination tree."""
    size = len(places)
    parent = elimination_tree(size, places[edges])
    moved = _postorder(parent)
    new_parent = np.empty(size, dtype=np.intp)
    new_parent[moved] = np.where(parent < 0, -1, moved[parent])
    return moved[places], new_parent


def coupling_rows_in_order(
    nodes: int, size: int, given: Ints, joined: Ints, is_leaf: Bools
) -> Ints:
    """The rows that couple separate parts of a graph, sorted by the last node that they touch.

    Ramp limits, for example, couple the networks of successive periods. Minimum degree would
    eliminate such rows first, and so join each period to ever more distant ones. Eliminated last
    and in this order, they cost the same in each period.
    """
    row, other = joined[::-1, joined[1] >= nodes]
    at_node = other < nodes
    part, chain = _components(size, given), _components(size, np.array([row, other])[:, ~at_node])
    latest, least, most = np.full(size, -1), np.full(size, size), np.full(size, -1)
    np.maximum.at(latest, row[at_node], other[at_node])
    np.minimum.at(least, chain[row[at_node]], part[other[at_node]])
    np.maximum.at(most, chain[row[at_node]], part[other[at_node]])
    coupling = np.flatnonzero((least < most)[chain] & (latest >= 0) & ~is_leaf)
    return coupling[np.argsort(latest[coupling], kind="stable")]


def _components(size: int, edges: Ints) -> Ints:
    graph = sparse.coo_array((np.ones(edges.shape[1], dtype=bool), tuple(edges)), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1])


def _minimum_degree(size: int, edges: Ints) -> Ints:
    """SuperLU's multiple minimum degree order, from an incomplete LU that keeps almost nothing."""
    nodes = np.arange(size)
    keys = np.sort(
        np.concatenate([np.minimum(*edges) * size + np.maximum(*edges), nodes * (size + 1)])
    )
    column, row = np.divmod(keys[np.append(True, keys[1:] != keys[:-1])], size)
    starts = np.searchsorted(column, np.arange(size + 1))
    pattern = (np.where(row == column, 1.0, 1e-9), row.astype(np.int32), starts.astype(np.int32))
    factors = spilu(
        sparse.csc_array(pattern, shape=(size, size)),
        drop_tol=0.5,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return np.asarray(factors.perm_c, dtype=np.intp)


def _postorder(parent: Ints) -> Ints:
    sizes, places = np.ones((2, len(parent)), dtype=np.intp)
    _place_subtrees(parent, sizes, places)
    return places


@kernel
def _place_subtrees(parent: Ints, sizes: Ints, places: Ints) -> None:
    for node in range(len(parent)):
        if parent[node] >= 0:
            sizes[parent[node]] += sizes[node]
    last = len(parent) - 1
    for node in range(len(parent) - 1, -1, -1):
        above = parent[node]
        if above < 0:
            places[node] = last
            last -= sizes[node]
        else:
            places[node] = sizes[above]
            sizes[above] -= sizes[node]
        sizes[node] = places[node] - 1  # From here on: the place of its next child.
