"""The cycle cost and self-discharge of storage: by hand, and against a MILP and Ipopt."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, milp

import kronflow as kf
from day_peers import verdict_by_ipopt
from random_days import network_day
from small_nets import triangle


def site(**battery):
    grid = {"unit": "grid", "p_min_mw": -100, "p_max_mw": 100, "c1": 30}
    own = {"unit": "battery", "p_min_mw": -20, "p_max_mw": 20, "energy_max_mwh": 30}
    return pd.DataFrame([grid, own | battery])


def market(prices, hours=1.0):
    return pd.DataFrame({"demand_mw": 0.0, "hours": hours, "c1:grid": prices})


def codes(result):
    return [note.code for note in result.notes]


@pytest.mark.parametrize(("cycle_cost", "mw", "cost"), [(39, 20, -20), (41, 0, 0)])
def test_a_battery_trades_only_a_spread_above_its_cycle_cost(cycle_cost, mw, cost):
    result = kf.schedule(site(energy_start_mwh=0, cycle_cost=cycle_cost), market([10, 50]))
    assert result.outputs["battery"].tolist() == approx([-mw, mw], abs=1e-6)
    assert (result.status, result.cost) == ("optimal", approx(cost, abs=1e-5))
    assert result.periods.cost.tolist() == approx([10 * mw, (cycle_cost - 50) * mw], abs=1e-5)


def test_self_discharge_compounds_whatever_the_length_of_the_periods():
    units = site(energy_start_mwh=10, energy_end_mwh=0, self_discharge_per_h=0.1)
    units.loc[1, "p_min_mw"] = 0
    for hours in ([2, 1], [0.25] * 8 + [1]):
        result = kf.schedule(units, market([0] * (len(hours) - 1) + [50], hours))
        assert result.storage["battery"].iloc[-2] == approx(10 * 0.9**2)
        assert result.cost == approx(-50 * 10 * 0.9**3)
        assert result.storage_values["battery"].iloc[-2] == approx(50 * 0.9)


def trading_milp(prices, hours, battery):
    """Variables: charge, discharge and a binary for each period, then the first level."""
    count, time = len(prices), np.cumsum(hours)
    keeps, eye = 1 - battery["self_discharge_per_h"], np.eye(count)
    left = np.tril(keeps ** np.abs(time[:, None] - time)) * hours
    eta_in, eta_out = battery["charge_efficiency"], battery["discharge_efficiency"]
    levels = np.column_stack([eta_in * left, -left / eta_out, 0 * eye, keeps**time])
    first, start = np.eye(3 * count + 1)[-1], battery["energy_start_mwh"]
    sides = np.block([[eye, 0 * eye, -20 * eye], [0 * eye, eye, 20 * eye]])
    rows = [
        LinearConstraint(levels, battery["energy_min_mwh"], 30),
        LinearConstraint(levels[-1] - first, 0, 0 if np.isnan(start) else np.inf),
        LinearConstraint(np.pad(sides, ((0, 0), (0, 1))), -np.inf, np.repeat([0, 20], count)),
    ]
    costs = np.concatenate(
        [prices * hours, (battery["cycle_cost"] - prices) * hours, 0 * time, [0]]
    )
    low = np.append(np.zeros(3 * count), np.fmax(start, battery["energy_min_mwh"]))
    high = np.append(np.repeat([20, 20, 1], count), np.fmin(start, 30))
    whole = np.append(np.repeat([0, 0, 1], count), 0)
    exact = {"mip_rel_gap": 0}
    return milp(
        costs, integrality=whole, bounds=Bounds(low, high), constraints=rows, options=exact
    ).fun


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_the_optimum_is_that_of_a_milp_at_prices_of_either_sign(seed):
    rng = np.random.default_rng(seed)
    prices, hours = rng.normal(10, 40, 6).round(1), rng.choice([0.25, 1.0, 3.0], 6)
    choices = {
        "cycle_cost": [0, 2, 15],
        "self_discharge_per_h": [0, 0.002, 0.2],
        "charge_efficiency": [1, 0.8],
        "discharge_efficiency": [1, 0.9],
        "energy_min_mwh": [0, 5],
        "energy_start_mwh": [np.nan, 5, 30],
    }
    battery = {name: rng.choice(values) for name, values in choices.items()}
    result = kf.schedule(site(**battery), market(prices, hours))
    assert result.status == "optimal"
    assert result.cost == approx(trading_milp(prices, hours, battery), rel=1e-6, abs=1e-4)


@pytest.mark.parametrize("opf", [False, True])
def test_on_a_network_the_optimum_is_ipopts(opf):
    case, profile = network_day(1, kf.load("pandapower:case9", opf=opf), 4)
    own = np.where(case.fleet.is_storage, 1.0, np.nan)
    fleet = case.fleet.with_columns(cycle_cost=0.5 * own, self_discharge_per_h=0.02 * own)
    worn = replace(case, fleet=fleet)
    assert verdict_by_ipopt(worn, profile) == "agrees"
    assert kf.schedule(worn, profile).cost > kf.schedule(case, profile).cost + 1


@pytest.mark.parametrize(
    "battery",
    [
        {"cycle_cost": 3, "self_discharge_per_h": 0.05},
        {"p_min_mw": 0, "energy_start_mwh": 30, "energy_end_mwh": 0, "self_discharge_per_h": 0.03},
    ],
    ids=["battery", "energy budget"],
)
def test_a_rolling_horizon_carries_what_self_discharge_leaves(battery):
    units, prices = site(**battery), market(30 + 20 * np.sin(np.arange(60)))
    whole, rolled = kf.schedule(units, prices), kf.schedule(units, prices, window=8)
    assert "windows" in codes(rolled)
    level, keeps = rolled.level_mwh[:, 0], 1 - battery["self_discharge_per_h"]
    assert level[1:] == approx(keeps * level[:-1] - rolled.p_mw[:, 1], abs=1e-6)
    assert whole.cost - 1e-4 <= rolled.cost < 0.4 * whole.cost


def test_a_unit_commitment_counts_both():
    battery = {"cycle_cost": 4, "self_discharge_per_h": 0.03, "energy_start_mwh": 5}
    battery |= {"charge_efficiency": 0.9, "discharge_efficiency": 1, "energy_min_mwh": 0}
    prices = np.array([10, -30, 50, 20, -5, 70.0])
    result = kf.schedule(site(**battery), market(prices), commit=True, gap=1e-7)
    optimum = trading_milp(prices, np.ones(6), battery)
    assert (result.cost, result.lower_bound) == approx((optimum, optimum), rel=1e-5)


def test_a_long_cycle_that_forgets_its_start_passes_the_check():
    units = site(self_discharge_per_h=0.5, energy_min_mwh=2)
    result = kf.schedule(units, market(30 + 25 * np.sin(np.arange(120)), hours=12.0))
    assert result.check.ok and result.level_mwh.min() == approx(2)


def test_an_audit_counts_both():
    prices, outputs = market([10, 50]), pd.DataFrame({"grid": [20, -20], "battery": [-20, 20]})
    worn = kf.audit(site(energy_start_mwh=0, cycle_cost=4), outputs, profile=prices)
    assert worn.ok and worn.cost == approx(200 - 1000 + 80)
    leaking = kf.audit(site(energy_start_mwh=0, self_discharge_per_h=0.1), outputs, profile=prices)
    (violation,) = leaking.check.violations
    assert (violation.kind, violation.period, violation.excess) == ("energy_min", 2, approx(2))


def test_a_level_that_self_discharge_cannot_keep_is_named():
    units = site(p_min_mw=0, energy_start_mwh=10, energy_min_mwh=8, self_discharge_per_h=0.1)
    with pytest.raises(kf.InfeasibleError, match=r"Period 3: .*battery .*self-discharge") as caught:
        kf.schedule(units, market([10, 10, 10, 10]))
    assert caught.value.diagnosis.shortfall_mwh == approx(8 - 10 * 0.9**3, rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"method": "global"}, {"reserve_mw": 1}])
@pytest.mark.parametrize(("cycle_cost", "mw"), [(25, 20), (35, 0)])
def test_a_single_dispatch_pays_the_cycle_cost(cycle_cost, mw, options):
    units = site(cycle_cost=cycle_cost)
    result, cost = kf.dispatch(units, demand_mw=50, **options), 30 * (50 - mw) + cycle_cost * mw
    assert result.units.p_mw["battery"] == approx(mw, abs=1e-6)
    assert (result.cost, result.units.cost.sum(), result.lower_bound) == approx([cost] * 3)
    audit = kf.audit(units, [40, 10], demand_mw=50)
    assert (audit.cost, audit.optimum_cost) == approx((1200 + 10 * cycle_cost, cost))


def test_every_route_gives_the_same_storage(tmp_path):
    wear, net = {"cycle_cost": 1.5, "self_discharge_per_h": 0.03}, triangle()
    limits = {"min_p_mw": -20, "max_p_mw": 20, "controllable": True}
    pp.create_storage(net, 2, 0, 30, soc_percent=20, **limits)
    pp.to_json(net, tmp_path / "net.json")
    (tmp_path / "day.csv").write_text("load_scale\n0.3\n1.3\n")
    (tmp_path / "worn.toml").write_text(
        'case = "net.json"\nstudy = "schedule"\nprofile = "day.csv"\n'
        '[unit."storage 0"]\ncycle_cost = 1.5\nself_discharge_per_h = 0.03\n'
    )
    day = tmp_path / "day.csv"
    plain = kf.schedule(net, day).cost
    by_table = kf.load(net, units=pd.DataFrame([{"unit": "storage 0", **wear}]))
    cost = kf.schedule(by_table, day).cost
    assert cost > plain + 1
    assert kf.run(tmp_path / "worn.toml", workers=1).runs.cost.tolist() == approx([cost])
    net.storage[list(wear)] = list(wear.values())
    assert kf.schedule(net, day).cost == approx(cost)
    single = kf.dispatch(by_table)
    assert kf.schedule(single.to_pandapower(), day).cost == approx(cost)
    assert single.units.cost["storage 0"] == approx(1.5 * 20)


def test_c1_pays_a_battery_to_charge_and_a_note_says_so():
    units = site(energy_start_mwh=0, c1=35)
    result = kf.schedule(units, market([30]))
    assert result.cost == approx(-5 * 20)
    for study in (result, kf.dispatch(units, demand_mw=0)):
        (note,) = (note for note in study.notes if note.code == "c1_on_storage")
        assert "cycle_cost" in note
    assert "c1_on_storage" not in codes(kf.schedule(site(cycle_cost=35), market([30])))


@pytest.mark.parametrize(
    ("battery", "words"),
    [
        ({"cycle_cost": -1}, "not negative"),
        ({"self_discharge_per_h": 2}, "Write 1 % as 0.01"),
        ({"cycle_cost": 5, "c1": 0, "energy_max_mwh": None}, "is for a storage unit"),
    ],
)
def test_values_that_make_no_sense_are_refused(battery, words):
    with pytest.raises(kf.InputError, match=words):
        kf.load(site(**battery))
