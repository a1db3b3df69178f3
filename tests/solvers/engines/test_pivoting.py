import numpy as np
import pytest

from kronflow.solvers.engines.active_set import minimise
from kronflow.solvers.engines.pivoting import block_pivots


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("limits", [0, 5])
def test_block_pivots_agree_with_the_active_set(seed, limits):
    rng, size = np.random.default_rng(seed), 120
    root = rng.normal(size=(size, size)) / size**0.5
    hessian, gradient = root @ root.T + 0.1 * np.eye(size), rng.normal(size=size)
    row, low, high = rng.uniform(0.9, 1, size), -1.0 * rng.integers(2, size=size), np.ones(size)
    rows = np.vstack([row, rng.normal(size=(limits, size))])
    low, high = np.r_[low, 0, np.full(limits, -np.inf)], np.r_[high, 0, np.ones(limits)]
    found = block_pivots(hessian, gradient, rows, low, high)
    peer = minimise(hessian, gradient, rows, low, high, equalities=1)
    assert found.x == pytest.approx(peer.x, abs=1e-7)
    assert found.row_prices == pytest.approx(peer.row_prices)
    assert found.bound_prices == pytest.approx(peer.bound_prices, abs=1e-7)
