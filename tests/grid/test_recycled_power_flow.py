"""A check that reuses pandapower's model finds what a fresh one finds."""

import numpy as np
import pytest

import kronflow as kf
from kronflow.checks.ac import check_ac
from kronflow.grid.pandapower.internals import can_recycle
from kronflow.model.options import Settings
from kronflow.network.solution import solve_network
from odd_nets import odd_net


@pytest.mark.parametrize("seed", [0, 1, 5, 6, 7])
def test_an_odd_net_at_another_load(seed):
    cases = [kf.load(odd_net(seed), load_scale=x, opf=seed % 2 == 1) for x in (0.7, 1.1)]
    method = "interior_point" if seed % 2 else "newton"
    first, second = (solve_network(case, method, Settings()).point for case in cases)
    second.p_mw[-1] += 0.5  # The check must find this error, wherever it starts from.
    earlier = check_ac(cases[0], first, enforced=())
    recycles = can_recycle(earlier.net)
    reused = check_ac(cases[1], second, enforced=(), earlier=earlier)
    fresh = check_ac(cases[1], second, enforced=())
    assert (reused.net is earlier.net) == recycles
    assert abs(reused.check.balance_error_mw) > 0.3
    assert reused.check.balance_error_mw == pytest.approx(fresh.check.balance_error_mw, abs=1e-6)
    for name in ("v", "loading_percent", "q_mvar"):
        np.testing.assert_allclose(getattr(reused.state, name), getattr(fresh.state, name), 0, 1e-5)
