"""Loss factors and loss formulas over a profile."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

import kronflow as kf
from small_nets import loaded, runpp, triangle
from varied_loads import varied_profile

DAY = pd.DataFrame(
    {
        "hours": [6.0, 12.0, 6.0],
        "p_load_mw:0": [50.0, 110.0, 80.0],
        "p_mw:gen 0": [0.0, 70.0, 20.0],
        "p_mw:sgen 0": [1.0, 12.0, 0.0],
    }
)


def uncosted():
    net = triangle()
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_sgen(net, 2, 5.0)
    return net


def by_runpp(net):
    """For each period of the day: the loss, and the MW that the slack saves per MW at each bus."""
    losses, factors = [], []
    for _, row in DAY.iterrows():
        now = copy.deepcopy(net)
        now.load.loc[0, "p_mw"], now.gen.loc[0, "p_mw"], now.sgen.loc[0, "p_mw"] = row.iloc[1:]
        losses.append(runpp(now).res_line.pl_mw.sum())
        probe, saved = pp.create_sgen(now, 0, 0.0), [1.0]
        for bus in (1, 2):
            slack_mw = []
            for p_mw in (-0.01, 0.01):
                now.sgen.loc[probe, ["bus", "p_mw"]] = bus, p_mw
                slack_mw.append(runpp(now).res_ext_grid.p_mw[0])
            saved.append((slack_mw[0] - slack_mw[1]) / 0.02)
        factors.append(saved)
    return np.array(losses), np.array(factors)


def test_factors_at_the_profiles_outputs_against_runpp():
    net, hours = uncosted(), DAY.hours.to_numpy()
    found, (losses, factors) = kf.penalty_factors(net, profile=DAY), by_runpp(net)
    assert found.buses.loss_factor.tolist() == approx(hours @ factors / 24, abs=1e-6)
    assert found.buses.min_loss_factor.tolist() == approx(factors.min(axis=0), abs=1e-6)
    assert found.buses.max_loss_factor.tolist() == approx(factors.max(axis=0), abs=1e-6)
    energy = hours * DAY["p_mw:gen 0"].to_numpy()
    assert found.units.loss_factor["gen 0"] == approx(
        energy @ factors[:, 1] / energy.sum(), abs=1e-6
    )
    assert found.loss_mwh == approx(hours @ losses)
    shares = pd.concat([found.units, found.loads, found.fixed_outputs]).loss_mwh
    assert shares.sum() == approx(found.loss_mwh)
    of_load = -(hours * DAY["p_load_mw:0"]) @ (1 - factors[:, 2])
    assert shares["gen 0"] / shares[0] == approx(energy @ (1 - factors[:, 1]) / of_load, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"reference": "load"}, {"reference": 7}, {"opf": True}])
def test_factors_at_the_optimum_are_those_of_each_period(options):
    case, scales = loaded("pglib:case14_ieee"), [0.7, 1.0]
    found = kf.penalty_factors(case, profile=pd.DataFrame({"load_scale": scales}), **options)
    single = [kf.penalty_factors(case, at="optimum", load_scale=s, **options) for s in scales]
    mean = np.mean([1 - one.buses.incremental_loss for one in single], axis=0)
    assert found.buses.loss_factor.tolist() == approx(mean, abs=1e-6)


def two_islands():
    net = triangle(triangle(), buses=(3, 4, 5))
    net.poly_cost = net.poly_cost.iloc[:0]
    net.load.loc[1, "p_mw"] = 40.0
    return net


def test_each_island_shares_its_own_loss_with_no_costs():
    found = kf.penalty_factors(two_islands(), profile=pd.DataFrame({"load_scale": [1.0]}))
    lines = runpp(two_islands()).res_line.pl_mw
    shares = pd.concat([found.units, found.loads])
    assert shares.loss_mwh.groupby(shares.bus // 3).sum().tolist() == approx(
        [lines[:3].sum(), lines[3:].sum()]
    )


@pytest.mark.parametrize("over_time", [False, True])
def test_a_formula_for_each_island_with_no_costs(over_time):
    profile = pd.DataFrame({"load_scale": np.linspace(0.7, 1.2, 24)}) if over_time else None
    derived = kf.loss_formula(two_islands(), profile=profile, samples=10)
    net = runpp(two_islands())
    p_mw = np.concatenate([net.res_ext_grid.p_mw, net.res_gen.p_mw])
    assert derived.formula.loss_mw(p_mw) == approx(net.res_line.pl_mw.sum(), rel=2e-3)
    assert derived.b.loc["gen 0", "gen 1"] == 0 < derived.b.loc["gen 1", "gen 1"]


def test_the_stated_error_is_that_of_periods_which_the_fit_did_not_see():
    case = loaded("ieee30")
    profile = varied_profile(case, hours=96)
    derived, day = kf.loss_formula(case, profile=profile), kf.schedule(case, profile)
    tested = derived.tables()["samples"]["period"]
    error = (
        derived.formula.losses_mw(day.outputs.loc[tested].to_numpy()) / day.periods.loss_mw[tested]
        - 1
    )
    assert len(tested) == 24
    assert derived.accuracy.rms_percent == approx(100 * np.sqrt(np.mean(error**2)), rel=1e-4)
    changed = profile.copy()
    changed.iloc[np.array(tested) - 1] *= 1.01
    np.testing.assert_allclose(
        kf.loss_formula(case, profile=changed).b, derived.b, rtol=0.02, atol=1e-7
    )
    # The slopes must be true as well, or a dispatch by the formula would be off.
    delivery = 1 - derived.formula.incremental(day.outputs.to_numpy())
    true = kf.penalty_factors(case, profile=profile).buses.loss_factor[[1, 2, 5, 8, 11, 13]]
    assert (delivery / delivery[:, :1]).mean(axis=0) == approx(true.to_numpy(), abs=0.002)


def test_bands_serve_where_one_formula_does_not(tmp_path):
    net = triangle()
    pp.create_sgen(net, 2, 0.0)
    demand_mw = np.linspace(20, 160, 80)
    profile = pd.DataFrame({"p_load_mw:0": demand_mw, "q_load_mvar:0": 2e-7 * demand_mw**4})
    derived = kf.loss_formula(net, profile=profile)
    assert derived.band_accuracy.rms_percent < derived.accuracy.rms_percent / 3
    derived.save(tmp_path / "bands.csv")
    true = kf.schedule(net, profile).periods.loss_mw
    errors = [
        np.abs(kf.schedule(net, demand_mw, loss=loss).periods.loss_mw / true - 1).mean()
        for loss in (derived, tmp_path / "bands.csv", derived.formula)
    ]
    assert errors[0] == approx(errors[1])
    assert errors[0] < errors[2] / 3


def test_a_short_profile_and_a_method_of_one_point_are_refused():
    with pytest.raises(kf.InputError, match="too few to fit"):
        kf.loss_formula("ieee30", profile=[200, 210])
    with pytest.raises(kf.InputError, match="kron works at one point"):
        kf.loss_formula("ieee30", profile=[200] * 9, method="kron")


def test_the_schedule_of_another_day_is_refused():
    def day(date):
        times = pd.date_range(date, periods=3, freq="h", name="time")
        return pd.DataFrame({"load_scale": [0.8, 1.0, 0.9]}, times)

    case = loaded("saadat5")
    outputs = kf.schedule(case, day("2025-03-01")).outputs
    assert (
        kf.penalty_factors(case, profile=day("2025-03-01"), at=outputs).at == "the given schedule"
    )
    with pytest.raises(kf.InputError, match="has none of the profile's"):
        kf.penalty_factors(case, profile=day("2025-03-02"), at=outputs)
