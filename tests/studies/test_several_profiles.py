"""Several profiles, a span of them and one period, by every route and in every study."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import kronflow as kf
from kronflow.cli.main import run
from odd_nets import branches_of, odd_net, units_of

UNITS = pd.DataFrame(
    {"unit": ["grid", "wind", "gas"], "p_min_mw": 0, "p_max_mw": [99, 50, 99], "c1": [9, 0, 40]}
)
FILES = {
    "load.csv": "time,Load\n"
    + "".join(
        f"2025-07-01 0{k // 2}:{k % 2 * 3}0,{mw}\n" for k, mw in enumerate([9, 9, 60, 80, 70, 50])
    ),
    "prices.csv": "time,Price\n2025-07-01 00:00,99\n2025-07-01 01:00,30\n2025-07-01 02:00,50\n",
    "wind.csv": "time,wind (kW)\n"
    "2025-07-01 00:00,0\n2025-07-01 01:00,20000\n2025-07-01 02:00,10000\n",
}
COLUMNS = ["Price=c1:grid", "*=available_mw"]
COST_FROM_ONE = 0.5 * (40 * 30 + 60 * 30 + 60 * 40 + 40 * 40)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    UNITS.to_csv("units.csv", index=False)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def codes(result):
    return {note.code for note in result.notes}


def test_python_the_command_line_and_a_scenario_agree(folder, capsys):
    given = {"profile": list(FILES), "column": COLUMNS, "start": pd.Timestamp("2025-07-01 01:00")}
    day = kf.schedule(UNITS, **given)
    assert day.cost == pytest.approx(COST_FROM_ONE)
    assert kf.audit(UNITS, day, **given).ok
    assert kf.compare(UNITS, methods="horizon", **given).methods.cost.iloc[0] == pytest.approx(
        day.cost
    )
    peak = kf.dispatch(UNITS, period="peak", **given)
    assert peak.units.p_mw.tolist() == pytest.approx([60, 20, 0])

    flags = [f"--profile={name}" for name in FILES] + [f"--column={c}" for c in COLUMNS]
    assert run(["schedule", "units.csv", *flags, "--start", "2025-07-01 01:00", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(COST_FROM_ONE)

    (folder / "s.toml").write_text(
        f'case = "units.csv"\nprofile = {list(FILES)}\nreading.column = {COLUMNS}\n'
        'start = 2025-07-01T01:00:00\n[[runs]]\nstudy = "schedule"\n'
        '[[runs]]\nperiod = "peak"\n[[runs]]\nperiod = 2025-07-01T02:10:00\n'
        "[[runs]]\ndemand_mw = 60\n"
    )
    runs = kf.run("s.toml", workers=1).runs
    assert runs.cost.tolist() == pytest.approx([COST_FROM_ONE, 60 * 30, 60 * 40, 10 * 9])


def test_an_entry_of_column_may_name_its_file(folder):
    for name, value in (("a.csv", 20), ("b.csv", 5)):
        (folder / name).write_text(f"hour,Value\n1,{value}\n")
    column = ["a.csv:Value=demand_mw", "b.csv:Value=available_mw:wind"]
    assert kf.schedule(UNITS, ["a.csv", "b.csv"], column=column).cost == pytest.approx(15 * 9)


def test_a_period_that_is_called_peak_is_meant_by_that_word():
    profile = {"period": ["peak", "night"], "demand_mw": [5, 9]}
    assert kf.dispatch(UNITS, profile=profile, period="peak").demand_mw == 5


def test_out_never_replaces_one_of_several_profiles(folder, capsys):
    flags = ["--profile=load.csv", "--profile=prices.csv", "--out=.", "--overwrite"]
    (folder / "units.csv").rename("fleet.csv")
    assert run(["schedule", "fleet.csv", *flags, "--column=Price=c1:grid"]) == 2
    assert "would replace the input prices.csv" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("study", "options", "words"),
    [
        (kf.dispatch, {"profile": "load.csv"}, "one period"),
        (kf.dispatch, {"period": "peak"}, "has no profile"),
        (kf.dispatch, {"profile": "load.csv", "period": "2025-07-02"}, "runs from"),
        (kf.schedule, {"profile": ["load.csv", "own"]}, "has no profile"),
        (kf.schedule, {"profile": ["load.csv", "wind.csv"], "column": "x=c1"}, "wind"),
        (kf.schedule, {"profile": "load.csv", "column": "*=available_mw"}, "No heading"),
        (kf.schedule, {"profile": "wind.csv", "column": "*=available"}, "mean 'available_mw'"),
        (kf.schedule, {"profile": ["load.csv", {"demand_mw": ["x"]}]}, "profile 2"),
    ],
)
def test_refusals(folder, study, options, words):
    with pytest.raises(kf.InputError, match=words):
        study(UNITS, **options)


@pytest.fixture
def feeder():
    """A load, a solar plant and a generator, with quarter hours of profiles in SimBench's form."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, vn_kv=20)
    for _ in range(2):
        pp.create_line(net, 0, 1, 2, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, p_mw=4.0, q_mvar=1.0, profile="home")
    pp.create_sgen(net, 1, p_mw=2.0, profile="sun")
    pp.create_gen(net, 1, p_mw=1.0, vm_pu=0.999, profile="chp", controllable=False)
    time = pd.date_range("2016-07-01", periods=8, freq="15min").strftime("%d.%m.%Y %H:%M")
    shapes = {
        "load": {"home_pload": [0.5] * 6 + [0.9, 1], "home_qload": 0.3},
        "renewables": {"sun": [0] * 7 + [0.5]},
        "powerplants": {"chp": 0.25},
    }
    net["profiles"] = {name: pd.DataFrame({"time": time, **s}) for name, s in shapes.items()}
    return net


PRICES = pd.DataFrame({"time": ["2016-07-01 00:00", "2016-07-01 01:00"], "c1:ext_grid 0": [40, 30]})


def test_prices_beside_the_nets_own_profiles(feeder):
    alone, both = kf.schedule(feeder, PRICES), kf.schedule(feeder, ["own", PRICES])
    assert "own_profile_unused" in codes(alone) - codes(both)
    assert both.periods.demand_mw.tolist() == pytest.approx([2] * 6 + [3.6, 3])
    assert both.periods.system_lambda.tolist() == pytest.approx([40] * 4 + [30] * 4)


def test_the_peak_in_studies_that_need_no_costs(feeder):
    by_hand = copy.deepcopy(feeder)
    by_hand.load[["p_mw", "q_mvar"]], by_hand.sgen["p_mw"], by_hand.gen["p_mw"] = (
        [3.6, 0.3],
        0.0,
        0.25,
    )
    pp.runpp(by_hand, numba=False)
    factors = kf.penalty_factors(feeder, period="peak")
    assert factors.loss_mw == pytest.approx(by_hand.res_line.pl_mw.sum(), abs=1e-7)
    assert "2016-07-01T01:30:00" in " ".join(factors.notes)
    formulas = (
        kf.loss_formula(n, samples=5, **o) for n, o in ((feeder, {"period": "peak"}), (by_hand, {}))
    )
    assert np.asarray(next(formulas).b) == pytest.approx(np.asarray(next(formulas).b))
    screened = kf.contingencies(feeder, period="peak", at="stock").outages
    by_hand.line.loc[0, "in_service"] = False
    pp.runpp(by_hand, numba=False)
    assert screened.max_loading_percent.max() == pytest.approx(
        by_hand.res_line.loading_percent.max()
    )


def test_a_period_of_a_schedule_keeps_that_schedules_outputs(tmp_path):
    units = pd.DataFrame({"unit": [1, 2, 3], "ramp_up_mw_per_h": [None, 2, 2]})
    profile = {"load_scale": [0.6, 1, 0.8, 1.1], "in_service:unit 3": [1, 0, 1, 1]}
    given = {"units": units, "profile": profile}
    day = kf.schedule("saadat5", end=4, **given)
    (tmp_path / "result.json").write_text(json.dumps(day.to_dict()))
    for at in (day, tmp_path, day.outputs):
        found = kf.penalty_factors("saadat5", period="peak", at=at, **given).units.p_mw
        assert found.to_dict() == pytest.approx(day.outputs.loc[2, [1, 2]].to_dict(), abs=1e-5)
    with pytest.raises(kf.InputError, match="has no period 4"):
        kf.penalty_factors("saadat5", period=4, at=day, **given)


def test_an_audit_of_one_period_takes_a_dispatch_or_that_period_of_a_schedule():
    case = kf.load("saadat5")
    profile = {"load_scale": [0.6, 1, 0.8], "in_service:unit 3": [1, 0, 1]}
    day, peak = kf.schedule(case, profile), kf.dispatch(case, profile=profile, period="peak")
    for given in (day, day.outputs, peak):
        found = kf.audit(case, given, profile=profile, period="peak")
        assert found.ok
        assert (found.cost, found.optimum_cost) == pytest.approx([day.periods.cost[2]] * 2)
    assert not kf.audit(case, peak, profile=profile | {"load_scale": [1, 0.9, 1]}, period=2).ok


def test_a_scenario_audits_one_period(tmp_path):
    (tmp_path / "load.csv").write_text("period,demand_mw\n1,500\n2,850\n")
    (tmp_path / "s.toml").write_text(
        'case = "sinha3"\nstudy = "audit"\nprofile = "load.csv"\nperiod = "peak"\n'
        "p_mw = [300, 400, 150]\n"
    )
    assert kf.run(tmp_path / "s.toml", out=tmp_path / "out").results[0].ok


def test_a_period_has_the_profiles_reserve_and_counts_each_cost_once():
    units = UNITS.assign(emission_c1=[1, 0, 0.5], energy_max_mwh=[None, 50, None], p0_mw=0)
    units = units.assign(cycle_cost=[None, 3, None], ramp_up_mw_per_h=1)
    profile = {"demand_mw": [5, 70], "reserve_mw": [0, 9], "c1:grid": [None, 20]}
    given = {"emission_price": 10, "demand_mw": 70, "reserve_mw": 9, "ignore": "ramps"}
    by_hand = kf.dispatch(units.assign(c1=[20, 0, 40]), **given)
    result = kf.dispatch(units, profile=profile, period=2, emission_price=10)
    assert (result.cost, result.reserve_mw) == pytest.approx((by_hand.cost, by_hand.reserve_mw))
    assert result.cost == pytest.approx(50 * 3 + 20 * 20)


@pytest.mark.parametrize("options", [{}, {"opf": True}, {"ignore": "losses"}], ids=str)
@pytest.mark.parametrize("seed", [1, 2])
def test_a_period_of_an_odd_net_is_that_period_of_its_schedule(seed, options):
    net, random = odd_net(seed), np.random.default_rng(seed)
    net.storage["controllable"] = False
    gens = [unit for unit in units_of(net) if unit.startswith("gen")]
    hourly = pd.DataFrame(
        {
            f"c1:{gens[0]}": [None, 35.0],
            f"in_service:{gens[-1]}": [1, 0],
            f"in_service:{branches_of(net)[0]}": [0, 1],
        },
        pd.date_range("2025-01-01", periods=2, freq="h"),
    )
    loads = pd.Series(
        random.uniform(0.7, 1, 4), pd.date_range("2025-01-01", periods=4, freq="30min")
    )
    case = kf.load(net, line_limits=False, **options)
    profile = [hourly, loads.rename("load_scale")]
    day = kf.schedule(case, profile, start="00:30", end="01:30")
    for label, period in day.periods.iterrows():
        result = kf.dispatch(case, profile=profile, period=label)
        assert result.cost * period.hours == pytest.approx(period.cost, rel=1e-6)


AREAS = """mpc.baseMVA = 100;
mpc.bus = [1 3 10 2 0 0 1 1 0 138 1 1.1 0.9; 2 1 30 9 0 0 1 1 0 138 1 1.1 0.9
           3 1 50 5 0 0 2 1 0 138 1 1.1 0.9; 4 1 0 0 0 0 3 1 0 138 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1.02 100 1 300 0; 4 0 0 0 0 1 100 0 40 0];
mpc.branch = [1 2 0.01 0.05 0 0 0 0 0 0 1 -360 360; 2 3 0.01 0.05 0 0 0 0 0 0 1 -360 360
              3 4 0.01 0.05 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 30 0; 2 0 0 2 0 0];
mpc.gen_name = {'1_CT_1' 'CT' 'Oil'; '4_WIND_1' 'WIND' 'Wind'};
"""


@pytest.fixture
def areas(tmp_path):
    (tmp_path / "areas.m").write_text(AREAS)
    return kf.load(tmp_path / "areas.m", units={"unit": ["4_WIND_1"], "in_service": [1]})


def published(**series):
    hours = {"Year": 2020, "Month": 7, "Day": np.repeat([5, 6], 24), "Period": [*range(1, 25)] * 2}
    return pd.DataFrame(hours | series)


def test_load_by_area_and_wind_by_name_as_they_are_published(areas, tmp_path):
    load = published(**{"1": 33.0 + np.arange(48), "2": 25.0})
    given = {"profile": [load, published(**{"4_WIND_1": 15.0})], "period": "peak"}
    result = kf.dispatch(areas, column=["*=available_mw", "*=demand_mw"], **given)
    by_hand = AREAS.replace("3 10 2", "3 20 4").replace("1 30 9", "1 60 18")
    by_hand = by_hand.replace("1 50 5", "1 25 2.5").replace("100 0 40 0", "100 1 15 0")
    (tmp_path / "by_hand.m").write_text(by_hand)
    expected = kf.dispatch(tmp_path / "by_hand.m")
    for column in ("p_load_mw", "vm_pu", "price"):
        assert result.buses[column].tolist() == pytest.approx(expected.buses[column].tolist())
    with pytest.raises(kf.InputError, match=r"\*=demand_mw"):  # Numbers are never generators.
        kf.dispatch(areas, column="*=available_mw", **given)


@pytest.mark.parametrize("options", [{}, {"ignore": "losses"}])
def test_an_area_that_is_not_named_keeps_its_load(areas, options):
    day = kf.schedule(areas, {"demand_mw:2": [20, 0]}, load_scale=2, **options)
    assert day.periods.demand_mw.tolist() == pytest.approx([2 * 60, 2 * 40])
    assert "area_unchanged" in codes(day)


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        ({"demand_mw:9": [5]}, "no area '9'. Choose from: 1, 2, 3"),
        ({"demand_mw:3": [5]}, "no load over which to spread"),
        ({"demand_mw:1": [5], "demand_mw": [9]}, "both by demand_mw and by area"),
        ([{"demand_mw:1": [5]}, {"p_load_mw:3": [9]}], "by area in profile 1"),
    ],
)
def test_ambiguous_areas(areas, profile, words):
    with pytest.raises(kf.InputError, match=words):
        kf.schedule(areas, profile)
    with pytest.raises(kf.InputError, match="has no areas"):
        kf.schedule(UNITS, {"demand_mw:1": [5]})
