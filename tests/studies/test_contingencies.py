"""The study that screens outages at a held dispatch."""

import json
import pickle

import numpy as np
import pandapower as pp
import pypower.api
import pytest

import kronflow as kf
from kronflow.checks import outages as checks
from small_nets import line, loaded, runpp, triangle


def rated_triangle():
    net = triangle()
    net.line["max_i_ka"], net.line["max_loading_percent"] = 0.4, 100.0
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.96, 1.1
    return net


def test_each_row_is_what_runpp_finds():
    net = rated_triangle()
    result = kf.contingencies(net, at="stock")
    for label, row in result.outages.iterrows():
        net.line["in_service"] = net.line.index != int(label.split()[1])
        runpp(net)
        assert row.max_loading_percent == pytest.approx(net.res_line.loading_percent.max())
        assert row.min_vm_pu == pytest.approx(net.res_bus.vm_pu.min())
        over = {f"line {k}" for k in net.line.index[net.res_line.loading_percent > 100]}
        low = set(net.bus.index[net.res_bus.vm_pu < 0.96])
        assert {found.element for found in row.violations} == over | low
        assert row.status == ("violations" if over | low else "within_limits")
    assert list(result.outages.status) == ["violations", "violations", "within_limits"]
    assert result.outages.max_loading_percent.is_monotonic_decreasing


def test_limits_broken_before_are_told_apart():
    net = rated_triangle()
    net.bus.loc[0, "max_vm_pu"] = 1.01
    found = kf.contingencies(net, at="stock").violations
    assert list(found.element[~found.caused]) == [0, 0, 0]
    assert found.caused[found.kind == "branch"].all()


def test_a_split_and_a_collapse_are_rows_with_reasons():
    net = rated_triangle()
    net.line.loc[1, "length_km"] = 400.0
    line(net, 2, pp.create_bus(net, 110.0))
    pp.create_load(net, 3, 7.0)
    data = json.loads(json.dumps(kf.contingencies(net, at="stock").to_dict(), allow_nan=False))
    rows = {row["outage"]: row for row in data["outages"]}
    assert (data["outages"][0]["outage"], data["outages"][0]["status"]) == ("line 2", "no_flow")
    assert (rows["line 3"]["status"], rows["line 3"]["unsupplied_mw"]) == ("split", 7.0)
    assert rows["line 3"]["reason"] == "cuts off bus 3"


def test_a_lack_of_headroom_is_a_violation():
    net = triangle()
    net.gen["max_p_mw"] = 50.0
    (found,) = kf.contingencies(net, at="stock", outages="ext_grid 0").outages.violations.iloc[0]
    assert found.excess == pytest.approx(runpp(net).res_ext_grid.p_mw[0] - 20)


def test_the_loss_of_the_only_source():
    net = triangle()
    net.gen["in_service"] = False
    row = kf.contingencies(net, outages="units").outages.iloc[0]
    assert (row.status, row.unsupplied_mw) == ("split", 90.0)


def test_emergency_ratings_come_from_the_case_or_the_option(tmp_path):
    def limit(rate_b, rate_c, **options):
        branch = f"1 2 0.01 0.1 0 50 {rate_b} {rate_c} 0 0 1 -360 360;"
        (tmp_path / "two.m").write_text(
            "function mpc = two\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
            "mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 90 0 0 0 1 1 0 110 1 1.1 0.9];\n"
            "mpc.gen = [1 90 0 99 -99 1 100 1 200 0];\nmpc.gencost = [2 0 0 2 10 0];\n"
            f"mpc.branch = [{branch} {branch}];\n"
        )
        return kf.contingencies(tmp_path / "two.m", **options).violations.limit.iloc[0]

    limits = limit(0, 0), limit(60, 0), limit(60, 70), limit(60, 70, emergency=1.5)
    assert limits == pytest.approx((50, 60, 70, 75))


@pytest.mark.parametrize(
    "options",
    [{"opf": True}, {"enforce_q_limits": True}, {"flow_limit": "mw"}, {"flow_limit": "current"}],
)
def test_a_given_dispatch_is_screened_as_the_optimum_is(options):
    case = loaded("pglib:case30_as")
    best = kf.contingencies(case, outages="all", **options)
    given = kf.contingencies(case, outages="all", at=kf.dispatch(case, **options), **options)
    ours, theirs = (r.outages.set_index("kind", append=True).sort_index() for r in (best, given))
    np.testing.assert_allclose(ours.max_loading_percent, theirs.max_loading_percent, atol=1e-3)
    assert len(best.confirmed) == 3
    assert str(pickle.loads(pickle.dumps(best))) == str(best)


def test_outages_by_label():
    case = loaded("pglib:case5_pjm")
    found = kf.contingencies(case, outages="2,unit 2,branch 3").outages
    assert set(zip(found.kind, found.index, strict=True)) == {
        ("branch", 2),
        ("unit", 2),
        ("branch", 3),
    }
    with pytest.raises(kf.InputError, match="no branch or unit '77'"):
        kf.contingencies(case, outages=[1, 77])
    with pytest.raises(kf.InputError, match="no network"):
        kf.contingencies("gaing6")


def test_a_wrong_screen_is_withheld(monkeypatch):
    true = checks.screen

    def wrong(*arguments, **keywords):
        for flows in true(*arguments, **keywords):
            flows.loading_percent[:] *= 0.999
            yield flows

    monkeypatch.setattr(checks, "screen", wrong)
    with pytest.raises(kf.ConvergenceError, match="pandapower finds another power flow"):
        kf.contingencies(rated_triangle())


@pytest.mark.parametrize("flow_limit", [None, "current", "mw"])
def test_a_transformer_with_no_rating_has_no_loading(flow_limit):
    case = pypower.api.case14()
    case["branch"][case["branch"][:, 8] != 0, 5:8] = 0
    case["baseMVA"], case["branch"][:, 2:4] = 10.0, case["branch"][:, 2:4] / 10
    case["branch"][:, 4] *= 10
    case = kf.load(case, flow_limit=flow_limit)
    result = kf.dispatch(case, opf=True)
    assert result.check.within_limits
    assert result.check.extremes.highest_loading_percent == pytest.approx(
        result.branches.loading_percent.max()
    )
    assert kf.contingencies(case).confirmed
    assert kf.dispatch(case, secure="branches").security.premium == pytest.approx(0, abs=1e-3)
