"""Which nodes are joined to which."""

import networkx as nx
import numpy as np

from kronflow.model.types import Ints


def connected_groups(size: int, first: Ints, second: Ints) -> list[Ints]:
    """The islands of a graph with the given edges, each as its sorted nodes."""
    graph = nx.Graph()
    graph.add_nodes_from(range(size))
    graph.add_edges_from(zip(first.tolist(), second.tolist(), strict=True))
    return [np.sort(np.fromiter(group, np.intp)) for group in nx.connected_components(graph)]
