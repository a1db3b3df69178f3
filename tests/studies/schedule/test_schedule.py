"""Schedules of fleets: profiles, methods, failures, and the way out to files and back."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import kronflow as kf
from kronflow.cli.main import run
from kronflow.io.bundled import data_dir
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossBands, LossFormula


@pytest.fixture(scope="module")
def paper():
    """The six units as the direct method's paper has them: B alone, and no zones."""
    case = kf.load("gaing6", ignore="zones")
    return kf.load(case, loss=replace(case.loss, b0=np.zeros(6), b00=0.0))


def pair(**changes):
    """A cheap unit, and a dear one that rises slowly."""
    columns = {"p_min_mw": 20, "p_max_mw": [100, 100], "c0": 5, "c1": [10, 30], "c2": 0.001}
    columns |= {"labels": ["cheap", "dear"], "ramp_up_mw_per_h": [np.inf, 18]}
    return kf.Case("pair", Fleet.of(**columns | changes), None)


def failure(*arguments, **options):
    with pytest.raises(kf.InfeasibleError) as caught:
        kf.schedule(*arguments, **options)
    return caught.value


def test_the_default_reaches_the_sum_of_the_hourly_optima(paper):
    result = kf.schedule(paper)
    assert (result.status, result.method) == ("optimal", "horizon")
    assert result.cost == pytest.approx(313435.03, abs=0.005)
    assert result.lower_bound == result.cost
    assert result.periods.cost.sum() == pytest.approx(result.cost)


@pytest.mark.parametrize("first_loss_mw", [None, 7.57])
def test_direct_gives_its_papers_table(paper, first_loss_mw):
    printed = pd.read_csv(data_dir("scenarios") / "printed" / "direct-table3.csv", index_col=0)
    result = kf.schedule(paper, method="direct", first_loss_mw=first_loss_mw)
    assert np.abs(result.p_mw - printed.to_numpy()).max() < 0.5
    assert result.cost == pytest.approx(313441.90, rel=1e-4)
    assert result.status == "approximate"
    errors = result.p_mw.sum(axis=1) - paper.profile.demand_mw - paper.loss.losses_mw(result.p_mw)
    assert result.periods.balance_error_mw.to_numpy() == pytest.approx(errors)
    assert result.check.balance_error_mw == pytest.approx(errors.min())
    assert errors.min() < -0.5


def test_direct_without_losses_is_the_optimum_of_each_period():
    case = kf.load("ded10", ignore="valves,ramps")
    assert kf.schedule(case, method="direct").p_mw == pytest.approx(kf.schedule(case).p_mw)


def test_a_peak_needs_an_early_ramp():
    demand = [110, 110, 110, 170]
    result = kf.schedule(pair(), demand)
    assert result.outputs["dear"].tolist() == pytest.approx([20, 34, 52, 70], abs=1e-5)
    assert result.ramp_prices["dear"].tolist() == pytest.approx([0, 0, 20, 40], abs=0.2)
    for method in ("direct", "exact", "lambda"):
        with pytest.raises(kf.ConvergenceError, match="found no schedule") as caught:
            kf.schedule(pair(), demand, method=method)
        error = caught.value
        assert (error.diagnosis.period, error.diagnosis.cause) == (4, "ramp")
        assert error.diagnosis.shortfall_mw == pytest.approx(32)
        assert "--method auto" in str(error)


@pytest.mark.parametrize(("step", "hours"), [("h", 1.0), ("15min", 0.25)])
def test_ramps_and_costs_scale_with_the_period(step, hours):
    case = pair(c1=[30, 10], c2=0, p0_mw=[100, 20])
    times = pd.date_range("2025-01-01", periods=4, freq=step)
    result = kf.schedule(case, pd.DataFrame({"time": times, "demand_mw": 120.0}))
    rising = 20 + 18 * hours * np.arange(1, 5)
    assert result.p_mw[:, 1] == pytest.approx(rising, abs=1e-6)
    assert result.cost == pytest.approx(hours * (10 + 10 * rising + 30 * (120 - rising)).sum())
    assert result.periods.system_lambda.tolist() == pytest.approx([30] * 4)


def test_a_demand_only_just_met_has_the_price_of_its_last_mw():
    result = kf.schedule(pair(c2=0, p0_mw=[100, 20]), [138])
    assert result.periods.system_lambda[1] == pytest.approx(30, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "direct", "exact"])
def test_a_night_hour_below_the_minimum_outputs(method):
    error = failure(pair(), [90, 70, 33, 70, 500], method=method)
    assert (error.diagnosis.period, error.diagnosis.cause) == (3, "minimum_output")
    assert error.diagnosis.surplus_mw == pytest.approx(7)
    assert str(error).startswith("Period 3: ")


def test_an_earlier_ramp_failure_comes_before_a_later_lack_of_capacity():
    error = failure(pair(), [40, 150, 150, 500])
    assert (error.diagnosis.period, error.diagnosis.cause) == (2, "ramp")
    assert error.diagnosis.shortfall_mw == pytest.approx(12, abs=1e-5)


def test_a_non_convex_fleet_fails_with_its_mw():
    error = failure(pair(valve_e=50, valve_f=0.1), [40, 40, 150], time_limit=2)
    assert (error.diagnosis.period, error.diagnosis.cause) == (3, "ramp")
    assert error.diagnosis.shortfall_mw == pytest.approx(12, abs=1e-5)


def test_zones_are_kept_and_bounded():
    result = kf.schedule("gaing6", [1000, 1010])
    for unit, zones in result.fleet.zones.items():
        p_mw = result.p_mw[:, unit]
        assert not any(((p_mw > a + 1e-6) & (p_mw < b - 1e-6)).any() for a, b in zones)
    assert result.lower_bound <= result.cost + 1e-6
    assert result.periods.cost[1] == pytest.approx(11997.2740, abs=0.02)


@pytest.mark.parametrize(("day", "count"), [("2025-03-30", 23), ("2025-10-26", 25)])
def test_a_day_with_a_clock_change(tmp_path, day, count):
    times = pd.date_range(day, periods=count, freq="h", tz="Europe/Berlin")
    path = tmp_path / "day.csv"
    path.write_text("time,demand_mw\n" + "".join(f"{t:%Y-%m-%d %H:%M},120\n" for t in times))
    case = kf.load(pair(c1=[30, 10], p0_mw=[100, 20]), timezone="Europe/Berlin")
    result = kf.schedule(case, path)
    assert result.periods.hours.tolist() == [1.0] * count
    assert result.cost == pytest.approx(kf.schedule(case, [120] * count).cost)
    assert kf.audit(case, result.outputs, profile=path).ok


def test_an_outage_trips_at_once_costs_nothing_and_returns_at_the_minimum():
    case = pair(c1=[30, 10], c2=0, p0_mw=[20, 80], ramp_down_mw_per_h=[np.inf, 5])
    profile = pd.DataFrame({"demand_mw": 100.0, "available_mw:dear": [None, 0, 10, None, 25]})
    result = kf.schedule(case, profile)
    assert result.outputs["dear"].tolist() == pytest.approx([80, 0, 0, 20, 25], abs=1e-6)
    assert result.periods.cost[2] == pytest.approx(3005)
    assert any("less than its minimum" in note for note in result.notes)


def test_a_derating_that_starves_an_earlier_period_names_both():
    profile = pd.DataFrame({"demand_mw": [180, 120], "available_mw:dear": [100, 50]})
    error = failure(pair(ramp_down_mw_per_h=[np.inf, 5]), profile)
    assert error.diagnosis.period == 2
    assert "period 1 stays 25 MW short" in str(error)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_derating_that_no_ramp_can_follow_is_named(method):
    case = pair(p0_mw=[20, 90], ramp_down_mw_per_h=[np.inf, 5])
    profile = pd.DataFrame({"demand_mw": 120.0, "available_mw:dear": [100, 50]})
    error = failure(case, profile, method=method)
    assert (error.elements, error.diagnosis.period) == (("dear",), 2)
    assert error.diagnosis.surplus_mw == pytest.approx(30)


@pytest.mark.parametrize(
    ("case", "profile", "options", "words"),
    [
        ("sinha3", None, {}, "has no profile"),
        ("gaing6", {"available_mw:7": [1.0]}, {}, "'7' is no unit of gaing6"),
        ("gaing6", {"p_load_mw:3": [1.0]}, {}, "gives load 3"),
        ("ded5", {"load_scale": [1.0]}, {}, "has no demand"),
        ("gaing6", None, {"demand_mw": 1000}, "would be overridden"),
        ("gaing6", None, {"method": "direct"}, "--ignore zones"),
        ("gaing6", None, {"method": "drect"}, "Did you mean 'direct'"),
        ("gaing6", None, {"method": "newton"}, "needs a network"),
        ("gaing6", None, {"first_loss_mw": 7}, "for method direct"),
        ("gaing6", None, {"window": 1}, "at least 2"),
        (pair(c2=0), {"demand_mw": [50.0]}, {"method": "direct"}, "c2 above 0"),
    ],
)
def test_refusals(case, profile, options, words):
    with pytest.raises(kf.InputError, match=words):
        kf.schedule(case, profile and pd.DataFrame(profile), **options)


def test_a_long_schedule_prints_short_and_reports_progress():
    seen = []
    result = kf.schedule(pair(), 80 + np.sin(np.arange(500)), progress=seen.append)
    assert len(str(result).splitlines()) < 45
    assert (seen[-1].done, seen[-1].total) == (500, 500)


def test_an_audit_finds_each_fault_in_its_period():
    demand = [110, 110, 110, 170]
    outputs = [[90, 20], [70, 40], [58, 51], [101, 69]]
    report = kf.audit(pair(zones={0: ((55, 65),)}), outputs, profile=demand, time_limit=1)
    found = {(v.period, v.kind, v.element, round(v.excess, 6)) for v in report.violations}
    assert found == {
        (2, "ramp_up", "dear", 2),
        (3, "balance", None, 1),
        (3, "zone", "cheap", 3),
        (4, "p_max", "cheap", 1),
    }
    assert "FAILS" in str(report)
    with pytest.raises(kf.InputError, match="4 periods, and the profile 3"):
        kf.audit(pair(), outputs, profile=demand[:3])


def test_compare_takes_a_case_that_has_only_a_profile():
    table = kf.compare(kf.load("ded10", ignore="valves"), methods=["horizon", "exact"]).methods
    assert table.status.tolist() == ["optimal", "not_converged"]
    assert table.reason["exact"].startswith("Period 20: ")


def test_the_command_writes_what_audit_reads(tmp_path, capsys):
    plain, out = ["gaing6", "--ignore", "zones"], tmp_path / "day"
    assert run(["schedule", *plain, "--json", "--out", str(out)]) == 0
    result = json.loads(capsys.readouterr().out)
    assert {"status", "method", "cost", "lower_bound", "check"} <= result.keys()
    first = result["periods"][0]
    assert sum(first["p_mw"]) == pytest.approx(first["demand_mw"] + first["loss_mw"])
    for name in ("outputs.csv", "result.json"):
        assert run(["audit", *plain, str(out / name), "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(result["cost"])
    assert run(["audit", "gaing6", str(out / "outputs.csv"), "--time-limit", "0.5"]) == 1
    assert run(["schedule", *plain, "--method", "direct"]) == 0
    assert run(["compare", *plain, "--profile", "own", "--methods", "horizon,direct"]) == 0
    assert run(["schedule", *plain, "--demand", "1100"]) == 2


def test_a_load_scale_multiplies_a_profile_in_mw_however_it_is_given():
    case = kf.load("ded5", ignore="valves")
    expected = 1.05 * case.profile.demand_mw
    for found in (kf.schedule(case, load_scale=1.05), kf.schedule(kf.load(case, load_scale=1.05))):
        assert found.periods.demand_mw.tolist() == pytest.approx(expected)
    compared = kf.compare(case, methods=["horizon"], load_scale=1.05).results["horizon"]
    assert compared.cost == pytest.approx(found.cost)
    on_network = kf.schedule("saadat5", [100, 120], load_scale=1.5)
    assert on_network.periods.demand_mw.tolist() == pytest.approx([150, 180])


def test_each_period_has_the_loss_formula_of_its_band():
    light, heavy = (LossFormula(np.eye(2) * b, np.full(2, 10 * b), 1e3 * b) for b in (1e-4, 4e-4))
    case = replace(pair(), loss=light, loss_bands=LossBands(np.array([0, 120.0]), (light, heavy)))
    result = kf.schedule(case, [110, 110, 150])
    expected = [loss.loss_mw(p) for loss, p in zip((light, light, heavy), result.p_mw, strict=True)]
    assert result.p_mw.sum(axis=1) - [110, 110, 150] == pytest.approx(expected)
    assert result.ramp_prices["dear"][3] > 0


def test_an_output_is_fixed_where_the_profile_says_and_within_its_range():
    profile = pd.DataFrame(
        {"demand_mw": 100.0, "p_mw:dear": [None, 50, 0], "c1:cheap": [-5, None, 2]}
    )
    result = kf.schedule(pair(c2=0), profile)
    assert result.outputs["dear"].tolist() == pytest.approx([32, 50, 0])
    assert result.periods.cost.tolist() == pytest.approx([10 - 340 + 960, 2010, 205])
    with pytest.raises(kf.InputError, match=r"Period 1: .* unit dear at 10 MW, outside its range"):
        kf.schedule(pair(), profile.assign(**{"p_mw:dear": 10}))
