"""The key figures of every bundled scenario, as docs/papers.md states them."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import kronflow as kf
from kronflow.io.bundled import data_dir
from kronflow.studies.scenarios.file import read_scenario


def closed_form(runs, costs, lambdas, printed_within):
    exact = runs[runs.jacobian == "newton"]
    assert list(exact.cost) == approx(np.repeat(costs, 2), rel=1e-6)
    assert list(exact.system_lambda) == approx(np.repeat(lambdas, 2), abs=1e-4)
    assert list(runs.cost) == approx(np.repeat(costs, 4), rel=1e-3)
    assert list(runs.system_lambda) == approx(list(runs.printed_system_lambda), **printed_within)
    cfs, icfs = (runs.rounds[runs.method == method].to_numpy() for method in ("cfs", "icfs"))
    assert np.abs(cfs - icfs).max() <= 1 and runs.rounds.max() <= 11
    assert (runs.seconds > 0).all()


def closed_form_bus10(runs):
    costs = [3161.6135, 3500.5001, 4018.5115, 4924.8064]
    closed_form(runs, costs, [9.5855, 9.7191, 9.9524, 10.6722], {"rel": 0.022})


def closed_form_ieee30(runs):
    costs = [802.478708, 907.8142, 1017.0518, 1130.2364]
    closed_form(runs, costs, [3.3251, 3.4255, 3.5234, 3.6212], {"abs": 0.014})


def lambda_iteration(runs):
    assert runs.system_lambda[1] == approx(runs.printed_system_lambda[1], abs=5e-5)
    assert runs.distance_mw[1] < 0.002
    assert runs.cost[2] == approx(15449.8995, abs=1e-3)
    assert list(runs.status[2:]) == ["passed", "failed", "failed"]
    assert list(runs.balance_error_mw[2:]) == approx([0.0074, -13.017, 3.567], abs=1e-3)


def direct_gaing6(runs):
    assert list(runs.cost) == approx([313463.03, 313437.89, 313441.84, 313435.03], abs=0.01)
    assert list(runs.loss_mwh) == approx([231.32, 231.29, 231.29, 226.11], abs=0.01)
    assert runs.distance_mw[1] < 0.5 and runs.distance_mw[2] < 0.06
    assert runs.balance_error_mw[3] == approx(-2.10, abs=0.01)


def sequential_gaing6(runs):
    costs = [15449.90, 15449.90, 15439.23, 15459.25, 15449.92, 15446.85, 15443.85]
    assert list(runs.cost) == approx(costs, abs=0.01)
    assert list(runs.status[2:]) == ["failed", "passed", "passed", "failed", "failed"]
    assert list(runs.balance_error_mw[2:]) == approx([-0.79, 0, 0, -0.23, -0.49], abs=0.005)
    assert "prohibited zone" in runs.reason[7]


def sequential_gaing15(runs):
    assert list(runs.cost) == approx([32704.45, 32704.45, 32696.81], abs=0.01)
    assert runs.balance_error_mw[3] == approx(-0.67, abs=0.005)


def sequential_taipower40(runs):
    optima = np.repeat([121244.09, 128424.26, 143926.42], 2)
    assert list(runs.cost[1::2]) == approx(optima[1::2], abs=0.01)
    assert list(runs.cost) == approx(optima, rel=1e-5)
    assert list(runs.cost - runs.printed_cost) == approx([205] * 6, abs=0.5)


def maclaurin_sinha40(runs):
    assert list(runs.cost) == approx([140069.09, 123866.86, 122405.91, 121412.54], abs=0.01)
    assert runs.status[3] == "passed"


def maclaurin_ded5(runs):
    assert list(runs.cost[:2]) == approx([48743.87, 48751.38], abs=0.01)
    assert runs.reason[2].startswith("period 13: generation is 38.96 MW above")
    assert runs.cost[3] < 47356  # The best published in the paper; the search stops on time.


def outages(runs):
    assert len(runs) == 1 + 6 + 41
    runs = runs.set_index("outage")
    assert runs.cost["none"] == approx(802.478708)
    assert runs.cost.idxmax() == "unit 1"
    assert runs.cost["branch 13 (9-11)"] == approx(runs.cost["unit 5"])  # Its only line.
    assert runs.unsupplied_mw[runs.unsupplied_mw > 0].to_dict() == {"branch 34 (25-26)": 3.5}
    assert runs.cause.dropna().to_dict() == {"branch 36 (28-27)": "branch"}


def random_loads(runs):
    assert runs.demand_mw.nunique() == 40
    assert runs.demand_mw.mean() == approx(283.4, abs=2.5)
    assert np.polyval(np.polyfit(runs.demand_mw, runs.cost, 1), 283.4) == approx(802.5, abs=0.5)


def load_levels(runs):
    costs = runs.pivot(index="load_scale", columns="method", values="cost")
    assert costs.newton[1.0] == approx(802.478708)
    assert list(costs.cfs) == approx(list(costs.newton)) == list(costs.icfs)
    assert (costs.kron / costs.newton).between(1, 1.0002).all()


def line_limit(runs):
    assert list(runs.cost[[1, 2, 7]]) == approx([802.48, 802.48, 838.46], abs=0.01)
    assert list(runs.highest_loading_percent[2:]) == approx([100] * 5, abs=1e-3)


def loss_formulas(runs):
    errors = runs.pivot(index="case", columns="method", values="rms_percent")
    best = errors[["taylor", "fit"]].max(axis=1)
    assert (best < 0.1).all() and (errors.kron > 20 * best).all()


def security(runs):
    assert list(runs.cost - runs.premium) == approx([802.478708] * 5)
    secured = runs.premium[runs.dropped_outages == 0]
    assert len(secured) > 2 and secured.is_monotonic_decreasing and secured.iloc[-1] > 0


def sigma(runs):
    assert list(runs.cost) == approx([3161.6135] * 8 + [802.478708] * 8)
    assert list(runs.groupby("case").rounds.nunique()) == [1, 1]


def battery(runs):
    assert list(runs.cost) == approx([21156.12], abs=0.01)


def emissions(runs):
    assert runs.min_cost[1] == approx(802.478708)
    assert (runs.max_emission_t[1], runs.min_emission_t[1]) == approx((264.236, 187.538), abs=1e-3)


@pytest.mark.parametrize("name", sorted(path.stem for path in data_dir("scenarios").glob("*.toml")))
def test_key_figures(name):
    scenario = read_scenario(name)
    assert scenario.title
    once = [run | {"repeats": 1} if "repeats" in run else run for run in scenario.runs]
    globals()[name.replace("-", "_")](kf.run(replace(scenario, runs=once), workers=1).runs)
