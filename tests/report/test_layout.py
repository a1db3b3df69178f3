import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from kronflow.report import layout

SIZE = np.array([460.0, 330.0])


def placed(count, edges):
    edges = np.array(edges, dtype=np.intp).reshape(-1, 2)
    return layout.place(np.full((count, 2), np.nan), edges, SIZE)[0]


@settings(max_examples=25)
@given(st.integers(1, 9), st.lists(st.tuples(st.integers(0, 8), st.integers(0, 8)), max_size=12))
def test_any_small_graph_is_inside_the_box_with_its_nodes_apart(count, pairs):
    xy = placed(count, [(a % count, b % count) for a, b in pairs])
    assert ((xy > 0) & (xy < SIZE)).all()
    assert pdist(xy).min(initial=np.inf) > 20


@pytest.mark.parametrize("side", [5, 12, 40])
def test_a_grid_unfolds_the_same_way_each_time(side):
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    xy = placed(side**2, list(grid.edges))
    true = np.array(list(np.ndindex(side, side)))
    assert np.corrcoef(pdist(xy), pdist(true))[0, 1] > 0.95
    assert (placed(side**2, list(grid.edges)) == xy).all()


def test_coordinates_that_are_all_one_point_are_not_used():
    xy, own = layout.place(np.zeros((3, 2)), np.array([[0, 1], [1, 2]]), SIZE)
    assert not own and pdist(xy).min() > 20


def test_a_star_point_lies_amid_its_buses():
    known = np.array([[0, 0], [4, 0], [2, 3], [np.nan, np.nan]])
    xy, own = layout.place(known, np.array([[0, 3], [3, 1], [3, 2]]), SIZE)
    assert own and np.allclose(xy[3], xy[:3].mean(axis=0))
