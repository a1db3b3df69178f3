"""A breaker written as a branch of next to no impedance, against the same case without it."""

import numpy as np
import pandas as pd
import pypower.api
import pytest
from pytest import approx

import kronflow as kf


def case9(x_pu):
    """With `x_pu`, each unit stands behind such a branch."""
    case = pypower.api.case9()
    for unit in range(3 if x_pu else 0):
        bus, branch = case["bus"][unit].copy(), case["branch"][0].copy()
        bus[0] = case["gen"][unit, 0] = 10 + unit
        case["bus"][unit, 1] = 1
        branch[:8] = [unit + 1, bus[0], 0, x_pu, 0, 0, 0, 0]
        case["bus"] = np.vstack([case["bus"], bus])
        case["branch"] = np.vstack([case["branch"], branch])
    return case


@pytest.mark.parametrize("opf", [False, True])
def test_a_day_costs_the_same(opf):
    profile = pd.DataFrame({"load_scale": np.linspace(0.5, 1, 12 if opf else 60)})
    plain, short = (kf.schedule(case9(x_pu), profile, opf=opf) for x_pu in (None, 1e-8))
    assert short.cost == approx(plain.cost, rel=1e-6)


@pytest.mark.parametrize("method", ["newton", "cfs", "kron", "interior_point"])
def test_a_feeder_has_a_dispatch_up_to_its_capacity(method):
    case = {
        "buses": pd.DataFrame({"bus": [1, 2, 3], "p_load_mw": [0, 0, 5.0]}),
        "branches": pd.DataFrame(
            {"from_bus": [1, 2], "to_bus": [2, 3], "r_pu": [0, 0.06], "x_pu": [6e-9, 0.05]}
        ),
        "units": pd.DataFrame({"bus": [1], "vm_pu": 1.0, "p_min_mw": 0, "p_max_mw": 10, "c1": 20}),
    }
    points = kf.cost_curve(case, method=method, points=21).points
    assert points.cost.iloc[1:-1].notna().all()
    solved = points.dropna(subset="cost")
    assert solved.cost.max() == approx(200, rel=1e-3)
    assert solved.cost.tolist() == approx((20 * (solved.index + solved.loss_mw)).tolist())
