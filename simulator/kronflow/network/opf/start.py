"""The interior point's start: voltages that drive little current, and evenly loaded units."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from kronflow.grid.circuit import Links
from kronflow.model.types import Floats, Ints
from kronflow.solvers.engines.blocks import BlockMatrix

_PULL_TO_MIDDLE = 10.0
"""In per unit of admittance: how hard each magnitude is drawn to the middle of its range."""


def no_load_voltages(links: Links, places: Ints, low: Floats, high: Floats) -> Floats:
    """Angles that cancel the phase shifts, and magnitudes that follow the taps.

    Both are least squares weighted by admittance. `low`, `high` and the result are states, by node.
    """
    size, (first, second) = len(low), links.ends
    pinned = low == high
    width = high[:, 1] - low[:, 1]
    margin = np.clip(width / 2, 0, 0.1)
    middle = np.clip(1.0, low[:, 1] + margin, high[:, 1] - margin)
    anchors = np.column_stack([np.where(pinned[:, 0], low[:, 0], 0.0), np.log(middle)])
    admittance = np.abs(links.y_mutual[0])
    ratio = np.abs(links.y_self[1]) / np.maximum(np.abs(links.y_self[0]), 1e-300)
    drops = _unwrapped_shifts(links, pinned[:, 0]), np.log(np.clip(ratio, 0.25, 4.0)) / 2
    degree = np.bincount(first, admittance, size) + np.bincount(second, admittance, size)
    pulls = np.where(width[:, None] < 0.5, [0.0, _PULL_TO_MIDDLE], [0.0, 1e-3])
    pulls = np.where(pinned, 1e6 * (degree[:, None] + 1), pulls)

    matrix, right = BlockMatrix(links.ends, places), np.zeros((size, 4))
    for state, drop in enumerate(drops):
        matrix.diagonal[:, state, state] = degree + pulls[:, state]
        matrix.diagonal[:, 2 + state, 2 + state] = 1.0
        matrix.coupling[:, state, state] = -admittance
        push = admittance * drop
        right[:, state] = np.bincount(first, push, size) - np.bincount(second, push, size)
    right[:, :2] += pulls * anchors
    found = anchors if matrix.factorise() else matrix.solve(right.ravel()).reshape(size, 4)
    return np.column_stack([found[:, 0], np.exp(found[:, 1])])


def even_outputs(low_mw: Floats, high_mw: Floats, demand_mw: Floats, reach_mw: float) -> Floats:
    """By period and unit: each at the same share of its range, which is cut to `reach_mw`."""
    nearest = np.clip(0, low_mw, high_mw)
    low, high = np.maximum(low_mw, nearest - reach_mw), np.minimum(high_mw, nearest + reach_mw)
    share = (1.02 * demand_mw - low.sum(axis=1)) / np.maximum((high - low).sum(axis=1), 1e-300)
    return low + np.clip(share, 0.05, 0.95)[:, None] * (high - low)


def _unwrapped_shifts(links: Links, is_reference: np.ndarray) -> Floats:
    """The shifts, with whole turns added so that they nearly cancel around every loop."""
    shifts, (first, second) = links.shift_rad, links.ends
    if np.abs(shifts).max(initial=0) < 1:
        return shifts
    size = len(is_reference)
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    drop = dict(zip(zip(first.tolist(), second.tolist(), strict=True), shifts, strict=True))
    angle = np.zeros(size)
    for reference in np.flatnonzero(is_reference):
        order, parent = breadth_first_order(graph, reference, directed=False)
        for node, above in zip(order[1:].tolist(), parent[order[1:]].tolist(), strict=True):
            angle[node] = angle[above] - drop.get((above, node), -drop.get((node, above), 0.0))
    return shifts + 2 * np.pi * np.round((angle[first] - angle[second] - shifts) / (2 * np.pi))
