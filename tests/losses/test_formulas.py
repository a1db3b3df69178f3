import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import brentq

import kronflow as kf
from kronflow.cli.main import run
from small_nets import apply, cost, loaded, runpp, triangle

METHODS = ("taylor", "kron", "fit")


def test_kron_on_saadat5_rounds_to_the_published_coefficients():
    derived = kf.loss_formula(loaded("saadat5"), method="kron", at="stock", samples=5)
    published = [[0.0218, 0.0093, 0.0028], [0.0093, 0.0228, 0.0017], [0.0028, 0.0017, 0.0179]]
    assert (100 * derived.b).round(4).to_numpy().tolist() == published
    assert derived.b0.round(4).tolist() == [0.0003, 0.0031, 0.0015]
    assert round(derived.b00 / 100, 8) == 0.00030523


@pytest.mark.parametrize("name", ["bus10", "ieee30", "saadat26", "saadat5", "pandapower:case118"])
def test_kron_equals_the_ac_loss_at_its_base_point(name):
    derived = kf.loss_formula(loaded(name), method="kron", samples=2)
    ac_loss_mw = derived.p_mw.sum() - derived.demand_mw
    assert derived.formula.loss_mw(derived.p_mw) == pytest.approx(ac_loss_mw, abs=1e-8)


@pytest.mark.parametrize("name", ["bus10", "saadat26", "ieee30"])
def test_taylor_and_fit_are_twenty_times_better_than_kron(name):
    taylor, kron, fit = (kf.loss_formula(loaded(name), method=method) for method in METHODS)
    for derived in (taylor, fit):
        assert derived.accuracy.rms_percent < min(0.1, kron.accuracy.rms_percent / 20)
        assert derived.dispatch_cost.excess < kron.dispatch_cost.excess / 100
    assert fit.accuracy.rms_percent < taylor.accuracy.rms_percent
    assert fit.formula.is_convex()


def awkward_net():
    """No path to ground, a phase shifter, two units on a bus, and one at 0 MW that gives Mvar."""
    net = triangle()
    net.line["c_nf_per_km"] = 0.0
    pp.create_transformer_from_parameters(net, 0, 2, 100, 110, 110, 1.0, 20, 0, 0, shift_degree=4)
    cost(
        net,
        "gen",
        pp.create_gen(net, 1, 0, 1.01, min_p_mw=0, max_p_mw=50, controllable=True),
        19,
        0.1,
    )
    cost(net, "gen", pp.create_gen(net, 2, 0, 1.0, min_p_mw=0, max_p_mw=50, controllable=True), 90)
    return net


@pytest.mark.parametrize(("method", "share"), [("taylor", 1e-3), ("fit", 1e-3), ("kron", 0.1)])
def test_an_awkward_network_against_runpp(method, share):
    net = awkward_net()
    derived = kf.loss_formula(net, method=method, samples=20)
    assert derived.p_mw[-1] == 0
    p_mw = pd.Series(derived.p_mw * [1.1, 0.9, 1.15, 1] + [0, 0, 0, 2], derived.labels)

    def slack_error(scale):
        net.load["scaling"] = scale
        return runpp(apply(net, p_mw)).res_ext_grid.p_mw[0] - p_mw.iloc[0]

    true_mw = p_mw.sum() - 90 * brentq(slack_error, 0.8, 1.3, xtol=1e-9)
    assert derived.formula.loss_mw(p_mw.to_numpy()) == pytest.approx(true_mw, rel=share)


def test_a_wider_range_has_a_larger_error():
    narrow, wide = (kf.loss_formula(loaded("bus10"), spread=s, samples=40) for s in (0.05, 0.4))
    assert wide.accuracy.rms_percent > 100 * narrow.accuracy.rms_percent > 0


@pytest.mark.parametrize("base_mva", [None, 100.0])
@pytest.mark.parametrize("ending", ["csv", "json", "m"])
def test_a_saved_formula_reads_back(tmp_path, ending, base_mva):
    derived = kf.loss_formula(loaded("saadat5"), base_mva=base_mva, samples=2)
    derived.save(tmp_path / f"b.{ending}")
    formula = kf.load(loaded("saadat5"), loss=tmp_path / f"b.{ending}").loss
    np.testing.assert_allclose(formula.b, derived.b, rtol=1e-15)
    assert (*formula.b0, formula.b00) == pytest.approx((*derived.b0, derived.b00), rel=1e-15)


@pytest.mark.parametrize(
    ("name", "optimum"), [("ieee30", 802.478708), ("pandapower:case9", 5316.0408)]
)
def test_the_export_is_a_fleet_case_with_the_ac_optimum(tmp_path, name, optimum):
    assert run(["losses", name, "--samples", "2", "--out", str(tmp_path)]) == 0
    assert kf.dispatch(tmp_path).cost == pytest.approx(optimum, rel=1e-7)
