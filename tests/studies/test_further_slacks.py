"""Several ext_grids in one island, with no costs and no outputs, against `runpp`."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

import kronflow as kf
from kronflow.studies.scenarios.changes import changed
from small_nets import cost, line, runpp, triangle


def three_infeeds(load_scale=1.0, wind_mw=150.0):
    net = triangle()
    net.poly_cost = net.poly_cost.iloc[:0]
    net.gen.controllable = False
    net.ext_grid[["min_p_mw", "max_p_mw"]] = np.nan
    net.load.scaling = load_scale
    pp.create_sgen(net, 2, wind_mw)
    for near, degree in ((1, 2.0), (2, -1.5)):
        far = pp.create_bus(net, 110.0)
        line(net, near, far)
        pp.create_ext_grid(net, far, 1.01, degree)
    return net


@pytest.mark.parametrize("twin", [False, True])
def test_the_base_case_is_that_of_runpp(twin):
    net = three_infeeds()
    if twin:
        pp.create_ext_grid(net, 4, 1.01, -1.5)
    factors, screened = kf.penalty_factors(net), kf.contingencies(net, at="stock")
    runpp(net)
    assert factors.at == kf.loss_formula(net, samples=9).at == "the stock dispatch"
    assert "penalty factors at the base case dispatch" in str(factors)
    assert factors.units.p_mw.filter(like="ext_grid").tolist() == approx(
        net.res_ext_grid.p_mw.tolist(), abs=1e-5
    )
    assert screened.intact["max_loading_percent"] == approx(net.res_line.loading_percent.max())


def test_with_costs_the_factors_stay_at_the_optimum():
    net = three_infeeds()
    for index in range(3):
        cost(net, "ext_grid", index, 20 + index, 0.1)
    assert kf.penalty_factors(net).at == "the optimum"


def test_each_period_of_a_profile_is_that_of_runpp():
    rows = [(1.0, 150.0), (1.4, 0.0), (0.5, 220.0)]
    profile = pd.DataFrame(rows, columns=["load_scale", "p_mw:sgen 0"])
    found = kf.penalty_factors(three_infeeds(), profile=profile)
    solved = [runpp(three_infeeds(*row)) for row in rows]
    assert found.loss_mwh == approx(sum(net.res_line.pl_mw.sum() for net in solved))
    assert not [note for note in found.notes if note.code == "outputs_scaled"]


def test_an_output_that_the_profile_gives_is_kept():
    profile = pd.DataFrame({"load_scale": [1.0], "p_mw:ext_grid 1": [12.0]})
    net = three_infeeds()
    found = kf.penalty_factors(net, profile=profile)
    net.ext_grid.loc[1, "in_service"] = False
    pp.create_gen(net, 3, 12.0, 1.01)
    assert found.loss_mwh == approx(runpp(net).res_line.pl_mw.sum())


def test_an_export_that_no_single_slack_could_take():
    rows = [(1.0, 0.0), (0.0, 1100.0), (3.0, 0.0)]
    profile = pd.DataFrame(rows, columns=["load_scale", "p_mw:sgen 0"])
    losses_mw = [runpp(three_infeeds(*row)).res_line.pl_mw.sum() for row in rows]
    assert kf.penalty_factors(three_infeeds(), profile=profile).loss_mwh == approx(sum(losses_mw))
    assert kf.penalty_factors(three_infeeds(*rows[1])).loss_mw == approx(losses_mw[1])


def test_the_angles_hold_after_a_unit_is_added_and_a_line_is_lost():
    net = three_infeeds()
    idle = pd.DataFrame({"unit": ["idle"], "bus": 2, "p_min_mw": 0, "p_max_mw": 0, "c1": 0})
    case = changed(kf.load(net, units=idle), {"branches_out": ["line 0"]})
    net.line.loc[0, "in_service"] = False
    loss_mw = runpp(net).res_line.pl_mw.sum()
    assert kf.penalty_factors(case).loss_mw == approx(loss_mw)
    hour = pd.DataFrame({"load_scale": [1.0]})
    assert kf.penalty_factors(case, profile=hour).loss_mwh == approx(loss_mw)
    assert "further_grids_held" in [note.code for note in kf.contingencies(case, at="stock").notes]
