"""Where to draw the nodes of a graph. The same graph always gets the same picture."""

from __future__ import annotations

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from kronflow.model.types import Complexes, Floats, Ints

_MOST_FOR_ALL_PAIRS = 200
_MOST_EDGES_UNTANGLED = 400
_PIVOTS = 40
_MARGIN = 18


def place(known: Floats, edges: Ints, size: Floats) -> tuple[Floats, bool]:
    """Positions within a box of this size, and whether they follow the `known` coordinates."""
    if (own := _complete(known, edges)) is not None:
        return _fitted(own, size, most_stretch=1), True
    xy = _fitted(_arrange(len(known), edges), size, most_stretch=1.8)
    return _fitted(_spread(xy, 0.55 * np.sqrt(size.prod() / len(xy))), size, most_stretch=1), False


def spacing(xy: Floats) -> float:
    """The typical distance from a node to its nearest neighbour."""
    places = np.unique(xy.round(1), axis=0)
    return float(np.median(KDTree(places).query(places, k=[2])[0]))


def _fitted(xy: Floats, size: Floats, most_stretch: float) -> Floats:
    span = np.ptp(xy, axis=0)
    scale = (size - 2 * _MARGIN) / np.maximum(span, 1e-9 * (span.max() or 1.0))
    scale = np.minimum(scale, scale.min() * most_stretch)
    return np.asarray((xy - xy.min(axis=0) - span / 2) * scale + size / 2)


def _spread(xy: Floats, least: float) -> Floats:
    """Push apart the nodes that are nearer than `least`."""
    for _ in range(25):
        a, b = KDTree(xy).query_pairs(least, output_type="ndarray").T
        off = xy[a] - xy[b]
        push = 0.25 * off * (least / (np.hypot(*off.T) + 1e-9) - 1)[:, None]
        moves = np.zeros_like(xy)
        np.add.at(moves, np.r_[a, b], np.vstack([push, -push]))
        xy = xy + np.clip(moves, -least / 3, least / 3)
    return xy


def _complete(known: Floats, edges: Ints) -> Floats | None:
    """Put each node that lacks coordinates (NaN) beside its neighbours.

    None if the coordinates are of no use: most are missing, or they are all one point.
    """
    placed = np.isfinite(known.sum(axis=1))
    if 2 * placed.sum() < len(known) or not (size := np.ptp(known[placed], axis=0).max()):
        return None
    xy, links = np.where(placed[:, None], known, 0.0), _adjacency(len(known), edges)
    turns = 2.4 * np.arange(len(xy))
    aside = 0.3 * size / np.sqrt(len(xy)) * np.column_stack([np.cos(turns), np.sin(turns)])
    while (fresh := ~placed & ((count := links @ placed.astype(float)) > 0)).any():
        xy[fresh] = (links @ xy)[fresh] / count[fresh, None]
        xy[fresh] += aside[fresh] * (count[fresh, None] < 3)
        placed = placed | fresh
    left, bottom = xy[placed].min(axis=0)
    xy[~placed, 0] = left + size * np.linspace(0, 1, (~placed).sum() + 2)[1:-1]
    xy[~placed, 1] = bottom - 0.08 * size
    return xy


def _arrange(count: int, edges: Ints) -> Floats:
    """Lay out each island with branches about 1 long, and pack them in rows, largest first."""
    links = _adjacency(count, edges)
    _, island = csgraph.connected_components(links, directed=False)
    groups = np.split(np.argsort(island, kind="stable"), np.cumsum(np.bincount(island))[:-1])
    groups.sort(key=len, reverse=True)
    parts = [_levelled(_island(links[nodes][:, nodes])) for nodes in groups]
    sizes = np.array([part.max(axis=0) + 1 for part in parts])
    width = max(sizes[:, 0].max(), np.sqrt(1.8 * sizes.prod(axis=1).sum()))
    xy, x, y, shelf = np.empty((count, 2)), 0.0, 0.0, 0.0
    for nodes, part, size in zip(groups, parts, sizes, strict=True):
        if x + size[0] > width + 1e-9:
            x, y, shelf = 0.0, y + shelf, 0.0
        xy[nodes] = (part + np.array([x, y])) * [1, -1]
        x, shelf = x + size[0], max(shelf, size[1])
    return xy


def _adjacency(count: int, edges: Ints) -> sparse.csr_array:
    a, b = edges[edges[:, 0] != edges[:, 1]].T
    links = sparse.csr_array((np.ones(2 * len(a)), (np.r_[a, b], np.r_[b, a])), (count, count))
    links.data[:] = 1.0
    return links


def _island(links: sparse.csr_array) -> Floats:
    count = links.shape[0]
    if count <= 2:
        return np.column_stack([np.arange(count, dtype=float), np.zeros(count)])
    pivots, hops = _pivots(links)
    start = _scaling(hops) + np.random.default_rng(0).normal(0, 0.1, (count, 2))
    if count > _MOST_FOR_ALL_PAIRS:
        return _sparse_stress(links, start, pivots, hops)
    graph, edges = nx.from_scipy_sparse_array(links), np.transpose(sparse.triu(links).nonzero())
    # Shrinking the long distances makes room inside the meshed core.
    lengths = {
        a: {b: far**0.85 for b, far in row.items()} for a, row in nx.shortest_path_length(graph)
    }
    found = nx.kamada_kawai_layout(graph, dist=lengths, pos=dict(enumerate(start)))
    z = np.array([complex(*found[node]) for node in range(count)])
    z /= np.median(np.abs(z[edges[:, 0]] - z[edges[:, 1]]))
    if len(edges) <= _MOST_EDGES_UNTANGLED:
        z = _untangled(z, edges)
    return np.column_stack([z.real, z.imag])


def _untangled(z: Complexes, edges: Ints) -> Complexes:
    """Move each node in turn to the nearby place with the least overlap.

    Above all, no branch may pass behind a node that is not its own: it would seem to end there.
    """
    home, z = z, z.copy()
    steps = np.sqrt(np.arange(40) / 40) * np.exp(2.4j * np.arange(40))
    for reach in (1.8, 1.2, 1.8, 0.8, 0.4, 0.2) * (2 if len(z) <= 60 else 1):
        for node in range(len(z)):
            own = (edges == node).any(axis=1)
            ends, near = edges[own].sum(axis=1) - node, np.abs(z - z[node]) < 5
            near[node] = False
            others = edges[~own & near[edges].any(axis=1)]
            at, (a, b) = (z[node] + reach * steps)[:, None], z[others.T]
            # In the frame of a branch, the branch runs from 0 to 1.
            span = (z[ends] - at)[..., None]
            from_own, from_others = (z - at)[:, None] / span, (at - a) / (b - a)
            foreign = near & (np.arange(len(z)) != ends[:, None])
            grazes = (_graze(from_own, span) * foreign).sum(axis=(1, 2))
            grazes += _graze(from_others, b - a).sum(axis=1)
            crossed = from_own.imag[..., others].prod(axis=-1) < -1e-9
            crossed &= from_others.imag[:, None] * ((z[ends, None] - a) / (b - a)).imag < -1e-9
            crowding = (np.maximum(0.85 - np.abs(z[near] - at), 0) ** 2).sum(axis=1)
            strain = ((np.abs(span) - 1) ** 2).sum(axis=(1, 2)) + abs(at[:, 0] - home[node]) ** 2
            harm = 40 * grazes + 12 * crowding + 1.5 * crossed.sum(axis=(1, 2)) + 0.3 * strain
            z[node] = at[harm.argmin(), 0]
    return z


def _graze(seen: Complexes, span: Complexes) -> Floats:
    distance = np.abs(seen - np.clip(seen.real, 0, 1)) * np.abs(span)
    return np.asarray(np.maximum(0.5 - distance, 0) ** 2)


def _pivots(links: sparse.csr_array) -> tuple[Ints, Floats]:
    """Nodes spread over the graph, and the hops from each of them to every node."""
    pivots, hops, nearest = [], [], np.full(links.shape[0], np.inf)
    for _ in range(min(_PIVOTS, links.shape[0])):
        pivots.append(int(nearest.argmax()))
        hops.append(csgraph.dijkstra(links, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _scaling(hops: Floats) -> Floats:
    """Brandes and Pich's pivot MDS."""
    centred = hops.T**2 - (hops.T**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
    xy = _signed(vectors[:, :2] * np.sqrt(values[:2]))
    return np.asarray(xy * hops.max() / np.ptp(xy[:, 0]))


def _sparse_stress(links: sparse.csr_array, xy: Floats, pivots: Ints, hops: Floats) -> Floats:
    """Ortmann, Klimenta and Brandes' sparse stress, as networkx's layouts visit all pairs.

    Each node keeps its distance to its near neighbours, and to pivots that stand for the rest.
    """
    near = sparse.coo_array(links + 1e-9 * (links @ links))
    apart = near.row != near.col
    node, other, length = near.row[apart], near.col[apart], np.where(near.data[apart] < 1, 2.0, 1.0)
    pull = sparse.csr_array((length**-2, (node, np.arange(len(node)))), (len(xy), len(node)))
    stands_for = np.bincount(hops.argmin(axis=0), minlength=len(pivots))[:, None]
    weight = 0.5 * stands_for * (hops > 2) / np.maximum(hops, 1) ** 2
    total, z = pull.sum(axis=1) + weight.sum(axis=0), xy[:, 0] + 1j * xy[:, 1]
    for _ in range(80):
        off, far = z[node] - z[other], z - z[pivots, None]
        wanted = pull @ (z[other] + off * (length / (np.abs(off) + 1e-9)))
        wanted += (weight * (z[pivots, None] + far * (hops / (np.abs(far) + 1e-9)))).sum(axis=0)
        z = wanted / total
    return np.column_stack([z.real, z.imag])


def _levelled(xy: Floats) -> Floats:
    """Turned so that its long side lies flat, with its corner at the origin."""
    centred = xy - xy.mean(axis=0)
    turned = _signed(centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1])
    return np.asarray(turned - turned.min(axis=0))


def _signed(xy: Floats) -> Floats:
    """With the first node top left, since an eigenvector's sign varies between machines."""
    return np.asarray(xy * np.where(xy[0] > 0, -1, 1))
