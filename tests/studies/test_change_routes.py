"""Every route to a change gives the answer of the net that is edited by hand."""

import pytest

from change_routes import compare_routes


@pytest.mark.parametrize("seed", range(14))
def test_an_odd_net(seed):
    assert compare_routes(seed) > 0
