import numpy as np
import pytest

import kronflow as kf
from small_nets import loaded, triangle


def test_a_convex_curve_is_exact_between_its_points():
    curve = kf.cost_curve("taipower40", points=2)
    demands = curve.points.index.to_numpy()
    assert (demands[0], demands[-1]) == (curve.fleet.p_min_mw.sum(), curve.fleet.p_max_mw.sum())
    for demand_mw, optimum in ((9000, 121244.09), (9500, 128424.26), (10500, 143926.42)):
        p_mw = np.array([np.interp(demand_mw, demands, column) for column in curve.p_mw.T])
        assert curve.fleet.cost(p_mw) == pytest.approx(optimum, abs=0.005)
    area = np.diff(demands) @ np.convolve(curve.points.system_lambda, [0.5, 0.5], "valid")
    assert area == pytest.approx(np.ptp(curve.points.cost.to_numpy()))


@pytest.mark.parametrize("name", ["ieee30", "pglib:case5_pjm"])
def test_the_marginal_cost_is_the_slope_of_the_curve(name):
    case = kf.load(name)
    points = kf.cost_curve(case, points=7).points.dropna(subset="cost")
    for demand_mw, slope in points.marginal_cost.iloc[[2, -2]].items():
        low, high = (kf.dispatch(case, demand_mw=demand_mw + step).cost for step in (-0.01, 0.01))
        assert slope == pytest.approx((high - low) / 0.02, rel=1e-4)
    assert (points.min_vm_pu < points.max_vm_pu).all()


def test_one_pass_of_sequential_stays_near_the_proved_curve():
    proved, swept = kf.cost_curve("gaing6", points=9), kf.cost_curve("gaing6", method="sequential")
    assert set(proved.points.status) == {"optimal"}
    assert swept.check.ok
    assert len(swept.points) > 500
    near = np.interp(proved.points.index, swept.points.index, swept.points.cost)
    np.testing.assert_allclose(near, proved.points.cost, rtol=2e-3)


def test_a_network_curve_ends_where_the_dispatches_end():
    case = loaded("ieee30")
    points = kf.cost_curve(case, points=9).points
    assert list(points.status.iloc[[0, -1]]) == ["infeasible"] * 2
    assert "surplus" in points.reason.iloc[0]
    assert "branch limits" in points.reason.iloc[-1]
    for demand_mw, expected in points.cost.iloc[1:-1].items():
        assert kf.dispatch(case, demand_mw=demand_mw).cost == pytest.approx(expected, rel=1e-7)


def test_a_coarse_curve_still_finds_the_dispatches_or_says_that_there_are_none():
    points = kf.cost_curve(loaded("ieee30"), points=2).points.dropna(subset="cost")
    assert (points.index[0], points.index[-1]) == pytest.approx((115.7, 548.2), abs=1)
    charged = triangle()
    charged.line["max_loading_percent"] = 0.01
    with pytest.raises(kf.InfeasibleError, match="No demand has a dispatch"):
        kf.cost_curve(charged, points=2)
