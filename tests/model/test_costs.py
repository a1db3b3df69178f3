"""Piecewise costs whose points were rounded in print."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kronflow as kf
from kronflow.model.costs import Piecewise
from kronflow.model.fleet import Fleet


@given(st.integers(0, 10**6), st.integers(2, 7))
def test_a_convex_cost_stays_convex_in_print(seed, decimals):
    rng = np.random.default_rng(seed)
    p_mw = np.linspace(rng.uniform(0, 100), rng.uniform(300, 600), 7)
    slopes = np.sort(rng.choice(rng.uniform(20, 40, 2), 6))
    cost = np.cumsum([rng.uniform(0, 900), *(slopes * np.diff(p_mw))])
    curve = Piecewise(*(tuple(column.round(decimals).tolist()) for column in (p_mw, cost)))
    assert curve.is_convex
    assert curve.value(p_mw) == pytest.approx(cost, abs=50 * 10.0**-decimals)


@pytest.mark.parametrize("cost", [(0, 5001, 10000), (0, 101.5, 200.5), (0, 1000.05, 2000.001)])
def test_a_bend_that_rounding_cannot_explain_stays(cost):
    curve = Piecewise((0.0, 100.0, 200.0), cost)
    assert (curve.is_convex, curve.cost) == (False, cost)


def test_a_straight_cost_to_five_decimals_is_scheduled_with_foresight():
    curve = Piecewise((0.0, 66.66667, 133.33333, 200.0), (0.0, 814.66671, 1629.33329, 2444.0))
    fleet = Fleet.of(
        p_min_mw=0,
        p_max_mw=[200, 200],
        c1=[0, 50],
        piecewise={0: curve},
        ramp_up_mw_per_h=[np.inf, 30],
    )
    result = kf.schedule(kf.Case("printed", fleet, None), [100, 260])
    assert result.status == "optimal"
    assert result.cost == pytest.approx(12.22 * 270 + 50 * 90)
