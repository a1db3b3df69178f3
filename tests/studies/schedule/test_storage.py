"""Storage in a fleet's schedule: by hand, against a MILP, and by finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

import kronflow as kf
from kronflow.model.data import Profile
from kronflow.model.fleet import Fleet
from kronflow.solvers.engines import interior

LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}


def site(c2=0.0, grid_mw=(-100, 100), storage_mw=(-20, 20), **battery):
    """A grid connection and a battery."""
    columns = {name: [np.nan, value] for name, value in ({"energy_max_mwh": 30} | battery).items()}
    low, high = zip(grid_mw, storage_mw, strict=True)
    fleet = Fleet.of(
        labels=["grid", "battery"], p_min_mw=low, p_max_mw=high, c1=[30, 0], c2=[c2, 0], **columns
    )
    return kf.Case("site", fleet, None)


def day(demand_mw, prices=None, hours=1.0, **more):
    count = len(demand_mw)
    c1 = {} if prices is None else {"grid": np.array(prices, float)}
    labels = tuple(range(1, count + 1))
    return Profile(labels, np.full(count, hours), np.array(demand_mw, float), c1=c1, **more)


def trading_milp(prices, start_mwh):
    """The cost of the lossy battery's trade, by charge, discharge and a binary for each hour."""
    count = len(prices)
    eye, summed, none = np.eye(count), np.tri(count), np.zeros((count, count))
    floor = np.append(np.full(count - 1, -start_mwh), 0)
    rows = [
        LinearConstraint(np.hstack([0.9 * summed, -summed / 0.8, none]), floor, 30 - start_mwh),
        LinearConstraint(
            np.block([[eye, none, -20 * eye], [none, eye, 20 * eye]]),
            -np.inf,
            [0] * count + [20] * count,
        ),
    ]
    costs, whole = np.concatenate([prices, -prices, 0 * prices]), np.repeat([0, 0, 1], count)
    bounds = Bounds(0, np.where(whole, 1, 20))
    return milp(
        costs, integrality=whole, bounds=bounds, constraints=rows, options={"mip_rel_gap": 0}
    ).fun


def test_a_battery_buys_cheap_and_sells_dear_with_both_losses():
    result = kf.schedule(site(energy_start_mwh=0, **LOSSY), day([0, 0], [10, 50], hours=0.5))
    assert result.outputs["battery"].tolist() == pytest.approx([-20, 14.4])
    assert result.storage["battery"].tolist() == pytest.approx([9, 0])
    assert result.storage_values["battery"].tolist() == pytest.approx([40, 40])
    assert (result.status, result.cost) == ("optimal", pytest.approx(100 - 360))
    (battery,) = result.to_dict()["storage"]
    assert (battery["unit"], battery["energy_mwh"]) == ("battery", pytest.approx([9, 0]))


def test_with_no_start_the_horizon_is_a_cycle():
    result = kf.schedule(site(c2=0.1), day([55, 25]))
    assert result.outputs["grid"].tolist() == pytest.approx([40, 40])
    assert result.level_mwh[0] == pytest.approx(result.level_mwh[-1])


def test_a_hydro_budget_shaves_the_peaks_at_one_value_of_water():
    budget = {"storage_mw": (0, 50), "energy_start_mwh": 30}
    result = kf.schedule(site(c2=0.1, energy_end_mwh=0, **budget), day([20, 70, 60]))
    assert result.outputs["battery"].tolist() == pytest.approx([0, 20, 10], abs=1e-6)
    assert result.storage_values["battery"].tolist()[1:] == pytest.approx([40, 40])
    unspent = kf.schedule(site(**budget), day([20, 70]))
    assert [note.code for note in unspent.notes] == ["no_energy_to_use"]


def test_the_value_of_a_stored_mwh_is_a_derivative_of_the_cost():
    profile = day(50 + 40 * np.sin(np.arange(12)), hours=0.25)

    def solved(start_mwh):
        case = site(c2=0.1, energy_start_mwh=start_mwh, energy_end_mwh=5, **LOSSY)
        return kf.schedule(case, profile)

    slope = (solved(10.01).cost - solved(9.99).cost) / 0.02
    assert solved(10).storage_values["battery"][1] == pytest.approx(-slope, rel=1e-5)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 15.0, 30.0]))
def test_negative_prices_give_the_optimum_of_a_milp(seed, start_mwh):
    prices = np.random.default_rng(seed).normal(0, 30, 8).round()
    result = kf.schedule(site(energy_start_mwh=start_mwh, **LOSSY), day(0 * prices, prices))
    assert result.status == "optimal"
    assert result.cost == pytest.approx(trading_milp(prices, start_mwh), rel=1e-6, abs=1e-6)
    p_mw = result.outputs["battery"].to_numpy()
    level = start_mwh - np.cumsum(np.where(p_mw < 0, 0.9 * p_mw, p_mw / 0.8))
    assert result.storage["battery"].to_numpy() == pytest.approx(level, abs=1e-6)


def test_a_search_cut_short_says_so_and_its_bound_holds():
    prices = -30.0 - np.arange(12)
    result = kf.schedule(
        site(energy_start_mwh=30, **LOSSY), day(0 * prices, prices), time_limit=1e-9
    )
    assert (result.status, result.notes[0].code) == ("feasible", "storage_turns")
    assert result.lower_bound <= trading_milp(prices, 30) + 1e-6 <= result.cost + 2e-6


def test_free_surplus_is_curtailed_and_not_burnt():
    profile = day([10, 10, 10], [0, 0, 0], available_mw={"grid": np.array([50.0, 50, 0])})
    result = kf.schedule(
        site(grid_mw=(0, 100), energy_start_mwh=30, energy_end_mwh=17.5, **LOSSY), profile
    )
    assert result.status == "optimal"
    assert result.storage["battery"].tolist()[1:] == pytest.approx([30, 17.5])
    assert result.curtailed_mwh == pytest.approx(100 - result.outputs["grid"].sum())


@pytest.mark.parametrize("start_mwh", [np.nan, 10])
def test_rolling_windows_are_only_feasible_and_nearly_as_cheap(start_mwh):
    case = site(c2=0.1, energy_start_mwh=start_mwh, **LOSSY)
    profile = day(50 + 45 * np.sin(np.arange(120) / 2))
    whole, rolled = kf.schedule(case, profile), kf.schedule(case, profile, window=40)
    assert (rolled.status, rolled.lower_bound, rolled.notes[0].code) == (
        "feasible",
        None,
        "windows",
    )
    assert whole.cost - 1e-6 <= rolled.cost < 1.001 * whole.cost


def test_a_window_whose_share_of_water_is_too_small_grows():
    case = site(grid_mw=(0, 50), storage_mw=(0, 50), energy_start_mwh=30, energy_end_mwh=0)
    result = kf.schedule(case, day([40] * 5 + [78] + [40] * 10), window=4)
    assert result.outputs["battery"][6] >= 28 - 1e-6


@pytest.mark.parametrize(
    ("case", "profile", "words", "found"),
    [
        (site(energy_start_mwh=30), day([115] * 4), "runs empty", (3, "shortfall_mw", 15)),
        (
            site(grid_mw=(50, 100), energy_start_mwh=28, **LOSSY),
            day([47, 50]),
            "runs full",
            (1, "surplus_mw", 3 - 2 / 0.9),
        ),
        (
            site(energy_start_mwh=0, energy_end_mwh=30, **LOSSY),
            day([10]),
            "final energy",
            (None, "shortfall_mwh", 12),
        ),
        (
            site(energy_start_mwh=25),
            day([50] * 3, fixed_mw={"battery": np.array([20, 20, np.nan])}),
            "runs out",
            (2, "shortfall_mwh", 15),
        ),
    ],
)
def test_a_diagnosis_names_the_storage_unit(case, profile, words, found):
    with pytest.raises(kf.InfeasibleError, match=f"Storage unit battery.* {words}") as caught:
        kf.schedule(case, profile)
    diagnosis, (period, field, size) = caught.value.diagnosis, found
    assert (diagnosis.cause, diagnosis.period) == ("storage", period)
    assert getattr(diagnosis, field) == pytest.approx(size, abs=1e-5)
    assert caught.value.elements == ("battery",)


def test_a_lack_of_power_is_not_blamed_on_the_storage_unit():
    with pytest.raises(kf.InfeasibleError, match="Period 2: The demand of 130 MW"):
        kf.schedule(site(), day([50, 130]))


def test_an_audit_counts_the_energy():
    def broken(case, battery_mw):
        outputs = np.column_stack([50 - np.array(battery_mw), battery_mw])
        report = kf.audit(case, outputs, profile=[50] * len(battery_mw))
        return [(v.period, v.kind, round(v.excess, 6)) for v in report.violations]

    case = site(energy_start_mwh=10, **LOSSY)
    assert broken(case, [-20, -10, 20, 12]) == [
        (2, "energy_max", 7),
        (4, "energy_min", 3),
        (4, "energy_end", 13),
    ]
    assert broken(site(), [20, -20]) == []
    assert broken(site(), [20, -19]) == [(2, "energy_end", 1)]
    assert broken(site(), [-20, -20, 20, 20]) == [(2, "energy_max", 10)]


def test_methods_that_cannot_handle_storage_refuse_it_by_name():
    case = site(c2=0.1)
    for method in ("direct", "exact", "lambda", "global", "sequential", "msl"):
        with pytest.raises(
            kf.InputError, match=rf"{method} cannot enforce stored energy \(unit batt"
        ):
            kf.schedule(case, [20, 60], method=method)
    zoned = replace(case, fleet=replace(case.fleet, zones={0: ((30.0, 35.0),)}))
    with pytest.raises(kf.InputError, match=r"stored energy.*unit grid.*--ignore zones"):
        kf.schedule(zoned, [20, 60])


def test_a_search_that_has_spent_its_work_still_ends_with_a_schedule(monkeypatch):
    """Each rounding moves the waste to other hours, so the dive must choose all sides at once."""
    monkeypatch.setattr("kronflow.solvers.horizon.exclusive._WORK", 0)
    solves, solve = [], interior.solve
    monkeypatch.setattr(interior, "solve", lambda *a, **k: solves.append(1) or solve(*a, **k))
    prices = np.random.default_rng(0).uniform(-50, 5, 48)
    found = kf.schedule(site(**LOSSY, energy_start_mwh=10), day(np.zeros(48), prices))
    assert found.check.ok
    assert trading_milp(prices, 10) - 1e-4 <= found.cost < 0
    assert len(solves) <= 6
