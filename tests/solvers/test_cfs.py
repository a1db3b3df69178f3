import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kronflow.model.fleet import Fleet
from kronflow.solvers.classic.cfs import ClosedForm


@given(st.integers(0, 2**32), st.integers(1, 12), st.floats(0.01, 0.99), st.booleans())
def test_the_coordination_equations_hold_with_limits(seed, count, share, some_linear):
    random = np.random.default_rng(seed)
    low = random.uniform(0, 50, count)
    high = low + random.uniform(1, 200, count)
    c2 = random.uniform(1e-3, 0.05, count) * (random.random(count) > 0.3 * some_linear)
    fleet = Fleet.of(p_min_mw=low, p_max_mw=high, c1=random.uniform(5, 30, count), c2=c2)
    delivery = random.uniform(0.85, 1.1, count)
    total_mw = delivery @ (low + share * (high - low))
    p_mw, price = ClosedForm(fleet).clear(delivery, total_mw)
    np.testing.assert_allclose(delivery @ p_mw, total_mw)
    margin = price * delivery - fleet.costs.slope(p_mw)
    assert (margin[p_mw > low + 1e-9] > -1e-8).all()
    assert (margin[p_mw < high - 1e-9] < 1e-8).all()
