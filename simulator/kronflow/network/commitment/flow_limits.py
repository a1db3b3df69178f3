"""Linear limits on the active power of heavily loaded branches, through a known AC solution."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kronflow.grid.network import Network
from kronflow.grid.timeline import Timeline
from kronflow.model.types import Bools, Floats, Ints
from kronflow.network.opf.problem import Statement
from kronflow.network.opf.solution import OpfSolution

_HEAVY = 0.9
"""The share of its rating from which a branch gets a limit."""
_MARGIN = 1.005
"""The limits leave out reactive power and are a little wide, so that they seldom exclude a good
schedule. The cuts from the prices do the rest."""


def flow_limits(
    timeline: Timeline, problem: Statement, solution: OpfSolution, slack_mw: Floats
) -> Iterator[tuple[tuple[int, int], Floats, float]]:
    """Each period and link, with factors by node and a limit on the generation that they weigh."""
    network, ratings, v = problem.network, problem.ratings, np.nan_to_num(solution.v)
    links, link, end, lines = network.links, ratings.link, ratings.end, network.dc_lines
    near, far = v[:, links.ends[end, link]], v[:, links.ends[1 - end, link]]
    flow_mva = near * np.conj(links.y_self[end, link] * near + links.y_mutual[end, link] * far)
    rating = ratings.rating * np.where(ratings.is_current, np.abs(near), 1.0)
    heavy = (np.abs(flow_mva) > _HEAVY * rating) & (flow_mva.real > 0)
    dc_range_mw = np.minimum(lines.max_mw - lines.min_mw, 1e6) * timeline.case.opf
    for topology, periods in timeline.by_topology():
        live = np.ones(links.ends.shape[1], dtype=bool)
        live &= True if topology.supply is None else topology.supply.links
        if not len(ends := np.flatnonzero(heavy[periods].any(axis=0) & live[link])):
            continue
        factors = _transfer_factors(network, live, link[ends]) * (1 - 2 * end[ends])
        for k, factor in zip(ends.tolist(), factors.T, strict=True):
            weights = factor * (np.abs(factor) > 5e-3)
            by_dc_mw = np.abs(factor[lines.node[0]] - factor[lines.node[1]]) @ dc_range_mw
            for t in periods[heavy[periods, k]].tolist():
                spare_mw = _MARGIN * rating[t, k] - flow_mva[t, k].real + by_dc_mw
                most_mw = weights[network.unit_node] @ solution.p_mw[t] + factor @ slack_mw[t, :-1]
                yield (t, int(link[k])), weights, float(most_mw + spare_mw)


def _transfer_factors(network: Network, live: Bools, monitored: Ints) -> Floats:
    """DC power transfer distribution factors, by node and monitored link.

    A tiny shunt at every node spreads the slack evenly over each island.
    """
    ends, count = network.links.ends, len(live)
    susceptance = np.abs(network.links.y_mutual[0]) * (live & (ends >= 0).all(axis=0))
    rows, signs = np.tile(np.arange(count), 2), np.repeat([1.0, -1.0], count)
    incidence = sparse.csr_array((signs, (rows, ends.ravel().clip(0))), (count, network.size))
    flows = sparse.diags_array(susceptance) @ incidence
    shunt = 1e-9 * np.median(susceptance[susceptance > 0]) * sparse.eye_array(network.size)
    return splu((incidence.T @ flows + shunt).tocsc()).solve(flows[monitored].toarray().T)
