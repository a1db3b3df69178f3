import numpy as np
import pytest

from kronflow.solvers.engines.active_set import minimise
from kronflow.solvers.engines.pivoting import block_pivots


@pytest.mark.parametrize("seed", range(3))
def test_block_pivots_agree_with_the_active_set(seed):
    rng, size = np.random.default_rng(seed), 120
    root = rng.normal(size=(size, size)) / size**0.5
    hessian, gradient = root @ root.T + 0.1 * np.eye(size), rng.normal(size=size)
    row, low, high = rng.uniform(0.9, 1, size), -1.0 * rng.integers(2, size=size), np.ones(size)
    x, price = block_pivots(hessian, gradient, row, low, high)
    peer = minimise(
        hessian, gradient, row[None], np.append(low, 0), np.append(high, 0), equalities=1
    )
    assert x == pytest.approx(peer.x, abs=1e-7)
    assert price == pytest.approx(peer.row_prices[0])
