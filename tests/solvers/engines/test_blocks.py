import numpy as np
import pytest
from scipy import linalg

from kronflow.model.sparsity import factor_pattern
from kronflow.solvers.engines.blocks import BlockMatrix
from kronflow.solvers.engines.ordering import elimination_places


def random_matrix(seed):
    """Parallel edges, lone nodes, and pivot blocks with nothing on their diagonal."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 40)
    edges = rng.integers(size, size=(2, 2 * size))
    edges = edges[:, edges[0] != edges[1]]
    matrix = BlockMatrix(edges, elimination_places(size, edges)[0])
    matrix.values[:] = rng.normal(size=matrix.values.shape)
    matrix.diagonal[:] = 3 * (matrix.diagonal + matrix.diagonal.transpose(0, 2, 1))
    matrix.diagonal[::2, range(4), range(4)] = 0
    dense = linalg.block_diag(*matrix.diagonal).reshape(size, 4, size, 4)
    for (i, j), block in zip(edges.T, matrix.coupling, strict=True):
        dense[i, :, j] += block
        dense[j, :, i] += block.T
    return matrix, dense.reshape(4 * size, -1), rng.normal(size=4 * size)


@pytest.mark.parametrize("seed", range(20))
def test_products_solutions_and_inertia_agree_with_lapack(seed):
    matrix, dense, right = random_matrix(seed)
    assert matrix.multiply(right) == pytest.approx(dense @ right)
    assert matrix.factorise() == (linalg.eigvalsh(dense) < 0).sum()
    assert matrix.solve(right) == pytest.approx(linalg.solve(dense, right), rel=1e-6, abs=1e-8)


def test_a_singular_pivot_is_reported():
    matrix = BlockMatrix(np.empty((2, 0), dtype=np.intp), np.arange(1))
    matrix.diagonal[0] = np.diag([1.0, -1.0, 2.0, 0.0])
    assert matrix.factorise() == -1


def test_a_node_that_touches_all_others_adds_one_block_to_each():
    size = 5000
    chain = np.array([np.arange(1, size - 1), np.arange(2, size)])
    edges = np.hstack([chain, [np.zeros(size - 1, dtype=np.intp), np.arange(1, size)]])
    places, _ = elimination_places(size, edges)
    assert places[0] == size - 1
    assert len(factor_pattern(size, places[edges])[0][1]) <= 3 * size
