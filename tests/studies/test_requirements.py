"""Emissions and reserve, in one dispatch and over time: by hand and by finite differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import kronflow as kf
from day_peers import ipopt_day
from kronflow.model.data import Profile
from kronflow.model.fleet import Fleet


def pair(**changes):
    columns = {"labels": ["coal", "gas"], "p_min_mw": 0, "p_max_mw": [100, 100], "c1": [10, 30]}
    return kf.Case("pair", Fleet.of(**columns | {"emission_c1": [1.0, 0.5]} | changes), 120.0)


def dirty(name, **options):
    """The cheapest units emit most, with an exponential term; every other one gives reserve."""
    case = kf.load(name, **options)
    fleet = case.fleet
    rank = np.argsort(np.argsort(-fleet.costs.slope(fleet.p_max_mw / 2)))
    fleet = fleet.with_columns(
        emission_c0=1,
        emission_c1=0.2 + rank / len(fleet),
        emission_c2=0.2 / fleet.p_max_mw,
        emission_exp=0.5,
        emission_exp_rate=3 / fleet.p_max_mw,
        reserve_max_mw=np.where(rank % 2, np.nan, 0),
    )
    return replace(case, fleet=fleet)


CASES = {
    "lossless": lambda: dirty("gaing6", ignore="zones,ramps,losses"),
    "formula": lambda: dirty("gaing6", ignore="zones,ramps"),
    "network": lambda: dirty("ieee30"),
    "opf": lambda: dirty("pandapower:case30", opf=True),
}


@pytest.mark.parametrize("method", ["exact", "lambda", "global", "sequential"])
def test_a_price_moves_any_method_and_stays_out_of_the_cost(method):
    result = kf.dispatch(pair(), emission_price=50, method=method)
    assert result.units.p_mw.tolist() == pytest.approx([20, 100])
    assert (result.cost, result.emission_t) == pytest.approx((3200, 70))
    assert (result.system_lambda, result.emission_price) == pytest.approx((60, 50))
    assert result.units.cost.tolist() == pytest.approx([200, 3000])


def test_a_comparison_ranks_by_cost_and_priced_emissions_together():
    case = pair(c2=0.1)
    table = kf.compare(case, methods=["exact", "sequential"], emission_price=50, step_mw=25).methods
    assert table.gap_percent["exact"] == 0 < table.gap_percent["sequential"]
    assert table.cost["sequential"] < table.cost["exact"]


def test_the_returned_net_has_the_costs_in_money():
    result = kf.dispatch(dirty("ieee30"), emission_price=2)
    again = kf.dispatch(result.to_pandapower(), emission_price=2)
    assert (again.cost, again.emission_t) == pytest.approx((result.cost, result.emission_t))


def test_totals_come_unasked():
    assert kf.dispatch(pair()).to_dict()["emission_t"] == pytest.approx(110)
    assert kf.schedule(pair(), [120, 50]).to_dict()["emission_t"] == pytest.approx(160)
    assert kf.audit(pair(), [60, 60]).emission_t == pytest.approx(90)
    assert kf.cost_curve(pair(), points=3).points.emission_t.tolist() == pytest.approx(
        [0, 100, 100, 150]
    )
    assert kf.dispatch("sinha3", ignore="valves").emission_t is None


def test_a_cap_has_the_price_of_switching_fuel():
    result = kf.dispatch(pair(), emission_cap=100)
    assert (result.cost, result.emission_price, result.status) == (
        pytest.approx(2000),
        pytest.approx(40),
        "optimal",
    )
    assert kf.dispatch(pair(), emission_cap=200).emission_price == 0
    assert kf.dispatch(pair(), emission_cap=100, emission_price=15).emission_price == pytest.approx(
        40
    )


def test_a_reserve_backs_off_the_cheap_unit():
    result = kf.dispatch(pair(reserve_max_mw=[np.nan, 10]), reserve_mw=25)
    assert result.units.p_mw.tolist() == pytest.approx([85, 35])
    assert (result.reserve_mw, result.reserve_price) == pytest.approx((25, 20))
    assert result.cost == pytest.approx(1900)
    all_there_is = kf.dispatch(pair(reserve_max_mw=10), reserve_mw=20)
    assert all_there_is.reserve_price == pytest.approx(20)  # that of the last MW


@pytest.mark.parametrize("kind", CASES)
def test_the_prices_of_one_dispatch_are_derivatives_of_the_cost(kind):
    case = CASES[kind]()
    free = kf.dispatch(case, reserve_mw=0)
    asked = {"emission_cap": 0.995 * free.emission_t}
    asked["reserve_mw"] = kf.dispatch(case, reserve_mw=0, **asked).reserve_mw + 1
    result = kf.dispatch(case, **asked)
    for name, price in (
        ("emission_cap", -result.emission_price),
        ("reserve_mw", result.reserve_price),
    ):
        low, high = (
            kf.dispatch(case, **asked | {name: asked[name] + d}).cost for d in (-0.01, 0.01)
        )
        assert (high - low) / 0.02 == pytest.approx(price, rel=1e-3)
        assert price != 0
    priced = kf.dispatch(case, emission_price=result.emission_price, reserve_mw=asked["reserve_mw"])
    assert priced.cost == pytest.approx(result.cost, rel=1e-6)
    assert result.units.cost.sum() == pytest.approx(result.cost)


@pytest.mark.parametrize("kind", ["formula", "network"])
def test_a_capped_day_with_reserve_matches_ipopt_and_its_prices_are_derivatives(kind):
    case, scale, hours = CASES[kind](), np.array([0.8, 0.9, 1.0]), np.array([0.5, 2.0, 1.0])
    profile = Profile((1, 2, 3), hours, load_scale=scale)
    if case.network is None:
        profile = Profile((1, 2, 3), hours, scale * case.demand_mw)
    case = replace(case, emission_cap=0.97 * kf.schedule(case, profile).emission_t)
    carried_mw = kf.schedule(case, profile, reserve_mw=0).periods.reserve_mw.to_numpy()
    profile = replace(profile, reserve_mw=carried_mw + np.array([-5, 1, -5]))
    result = kf.schedule(case, profile)
    assert result.cost == pytest.approx(ipopt_day(case, profile).solve().cost, rel=1e-7)

    def slope(tonnes, mw):
        low, high = (
            kf.schedule(
                replace(case, emission_cap=case.emission_cap + d * tonnes),
                replace(profile, reserve_mw=profile.reserve_mw + d * np.array([0, mw, 0])),
            ).cost
            for d in (-0.01, 0.01)
        )
        return (high - low) / 0.02

    assert -slope(1, 0) == pytest.approx(result.emission_price, rel=1e-4)
    assert slope(0, 1) / 2 == pytest.approx(result.reserve_price[1], rel=1e-4)
    assert min(result.emission_price, result.reserve_price[1]) > 0


def test_windows_share_a_cap():
    demand = 120 + 30 * np.sin(np.arange(40))
    whole, rolled = (
        kf.schedule(pair(c2=0.05), demand, emission_cap=3600, window=n) for n in (40, 12)
    )
    assert (whole.status, rolled.status) == ("optimal", "feasible")
    assert rolled.emission_t == pytest.approx(3600)
    assert whole.cost - 1e-6 <= rolled.cost < 1.001 * whole.cost


@pytest.mark.parametrize("study", [kf.dispatch, lambda case, **k: kf.schedule(case, [120], **k)])
def test_the_printed_bound_is_on_the_cost_with_its_priced_emissions(study):
    # 100 MW of gas and 20 of coal cost 3,200 and emit 70 t. Without the price, 1,600 would do.
    result = study(pair(), emission_price=100)
    assert (result.cost, result.to_dict()["emission_cost"]) == pytest.approx((3200, 7000))
    printed = " ".join(str(result).replace(" /h", "").split())
    assert "Objective 10,200.00: the cost, plus 7,000.00 for the priced emissions" in printed
    assert "Lower bound 10,200.00 on the objective" in printed
    capped = study(pair(), emission_cap=100)
    assert capped.emission_cost == 0
    assert "Lower bound 2,000.00 (gap" in " ".join(str(capped).replace(" /h", "").split())


def test_an_audit_says_that_it_compares_costs_before_the_price_of_emissions():
    printed = " ".join(str(kf.audit(pair(), [100, 20], emission_price=100)).split())
    assert "1,600.00 below it, before the price of emissions" in printed
    assert "Lower bound" not in printed


def test_a_price_reaches_the_search_over_valve_points():
    case = pair(valve_e=[5, 0], valve_f=0.1, ramp_up_mw_per_h=60)
    result = kf.schedule(case, [120, 130], emission_price=100)
    assert result.outputs["gas"].tolist() == pytest.approx([100, 100], abs=2)
    assert result.cost == pytest.approx(case.fleet.costs.value(result.p_mw).sum())
    assert result.lower_bound == pytest.approx(result.cost, rel=1e-5)


@pytest.mark.parametrize("study", [kf.dispatch, lambda case, **k: kf.schedule(case, [120], **k)])
def test_a_diagnosis_names_the_cap_or_the_reserve(study):
    with pytest.raises(kf.InfeasibleError, match=r"cap of 60 t .* at least 70 t") as caught:
        study(pair(), emission_cap=60, reserve_mw=5)
    assert caught.value.diagnosis.least_emission_t == pytest.approx(70)
    with pytest.raises(kf.InfeasibleError, match=r"reserve of 95 MW .* at most 80 MW") as caught:
        study(pair(), reserve_mw=95, emission_cap=500)
    found = caught.value.diagnosis
    assert (found.cause, found.shortfall_mw) == ("reserve", pytest.approx(15))
    small = pair(p_max_mw=[50, 50])
    with pytest.raises(kf.InfeasibleError, match="20 MW short"):
        study(small, reserve_mw=5)


def test_an_audit_counts_the_cap_and_the_reserve():
    asked, expected = (
        {"emission_cap": 100, "reserve_mw": 25},
        {("emission_cap", 10), ("reserve", 15)},
    )
    case = pair(reserve_max_mw=[np.nan, 10])
    for profile in (None, [120]):
        report = kf.audit(case, [100, 20], profile=profile, **asked)
        assert {(v.kind, round(v.excess, 9)) for v in report.violations} == expected
        assert kf.audit(case, [80, 40], profile=profile, **asked).ok


@pytest.mark.parametrize(
    ("case", "options", "words"),
    [
        (pair(), {"emission_cap": 90, "method": "lambda"}, "lambda cannot enforce an emission cap"),
        (pair(), {"reserve_mw": 9, "method": "exact"}, "exact cannot enforce a reserve"),
        (pair(valve_e=5, valve_f=0.1), {"reserve_mw": 9}, "a reserve beside .*--ignore valves"),
        (pair(emission_c1=np.nan), {"emission_price": 1}, "no emissions to price"),
        (pair(emission_c2=-0.001), {"emission_cap": 90}, "units coal and gas curve downwards"),
        (
            pair(emission_exp=[1, 0], emission_exp_rate=0.01),
            {"emission_price": 1, "method": "global"},
            r"exponential emission term \(unit coal\)",
        ),
    ],
)
def test_refusals(case, options, words):
    with pytest.raises(kf.InputError, match=words):
        kf.dispatch(case, **options)
    with pytest.raises(kf.InputError, match=words):
        kf.schedule(case, pd.DataFrame({"demand_mw": [120.0]}), **options)


def test_the_trade_off_runs_from_the_cheapest_to_the_cleanest():
    points = kf.cost_curve(pair(), emissions=True, points=5).points
    assert points.emission_t.tolist() == pytest.approx([110, 100, 90, 80, 70], abs=1e-3)
    assert points.cost.tolist() == pytest.approx([1600, 2000, 2400, 2800, 3200], abs=0.1)
    assert points.emission_price.tolist() == pytest.approx([0, 40, 40, 40, 40])
    with pytest.raises(kf.InputError, match="does not take --reserve"):
        kf.cost_curve(pair(), reserve_mw=5)


@pytest.mark.parametrize("kind", ["formula", "network"])
def test_each_step_of_the_trade_off_lies_between_its_prices(kind):
    points = kf.cost_curve(CASES[kind](), emissions=True, points=5).points
    slopes, prices = (
        -np.diff(points.cost) / np.diff(points.emission_t),
        points.emission_price.values,
    )
    assert ((prices[:-1] < slopes) & (slopes < prices[1:])).all()


def test_the_most_reserve_that_a_diagnosis_names_is_the_most():
    case = kf.load("pandapower:case39")
    with pytest.raises(kf.InfeasibleError) as caught:
        kf.dispatch(case, reserve_mw=2000)
    most_mw = 2000 - caught.value.diagnosis.shortfall_mw
    assert kf.dispatch(case, reserve_mw=most_mw - 0.01).reserve_mw >= most_mw - 0.011
    with pytest.raises(kf.InfeasibleError):
        kf.dispatch(case, reserve_mw=most_mw + 0.01)
