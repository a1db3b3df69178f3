"""Dispatch that is secure against outages."""

import copy
import json

import numpy as np
import pandapower as pp
import pytest

import kronflow as kf
from kronflow.network.secure import loop
from kronflow.studies.dispatch import secure
from small_nets import cost, line, loaded, marginal_loss, runpp, shipped, triangle

SOME_OF_118 = "32,36,38,51,104,107,126,127"
OPTIMA = [
    ("case5_pjm", 1, False, 1.0, "branches", 22983.672883),
    ("case5_pjm", 1, True, 1.3, "branches", 20647.541119),
    ("case30_as", 1, False, 1.3, "branches", 819.092632),
    ("case30_as", 1, True, 1.3, "branches", 805.950780),
    ("case39_epri", 0.9, False, 1.2, "3,10,12,19,23,35,42,45", 122539.911526),
    ("case57_ieee", 1, True, 1.0, "7,8,9,10,17,22,25,41", 38240.538089),
    ("case118_ieee", 1, False, 1.3, SOME_OF_118, 100500.241184),
    ("case118_ieee", 1, True, 1.3, SOME_OF_118, 99949.805159),
]
"""By Ipopt, with a whole copy of the AC equations for each outage."""


@pytest.mark.parametrize(("name", "scale", "opf", "emergency", "outages", "optimum"), OPTIMA)
def test_ipopts_optimum_is_reached(name, scale, opf, emergency, outages, optimum):
    case = kf.load(loaded(f"pglib:{name}"), load_scale=scale, opf=opf)
    result = kf.dispatch(case, secure=outages, emergency=emergency)
    assert result.cost == pytest.approx(optimum, rel=1e-6)
    assert result.security.premium == pytest.approx(optimum - kf.dispatch(case).cost, rel=1e-4)
    assert len(result.security.binding)
    assert "voltages after an outage are not enforced" in result.check.blocks()[0].text


def congested(mw=90.0):
    """The cheap unit is behind two lines, and the load follows its voltage."""
    net = triangle()
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = 5.0
    net.line["length_km"] = [30.0, 10.0, 20.0]
    net.line["max_i_ka"], net.line["max_loading_percent"] = [0.3, 0.6, 0.6], 100.0
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.06
    net.load["p_mw"], net.load["const_z_p_percent"] = mw, 30.0
    return net


@pytest.mark.parametrize("opf", [False, True])
def test_runpp_finds_the_binding_current_at_its_limit(opf):
    result = kf.dispatch(congested(), secure="branches", opf=opf)
    assert list(result.security.binding.branch.items()) == [("line 2", "line 0")]
    net = result.to_pandapower()
    net.line.loc[2, "in_service"] = False
    assert runpp(net).res_line.loading_percent[0] == pytest.approx(100, abs=1e-3)


@pytest.mark.parametrize(("opf", "kind"), [(True, "mva"), (False, "mw"), (False, "current")])
def test_prices_match_finite_differences(opf, kind):
    case = kf.load(loaded("pglib:case39_epri"), load_scale=0.9, opf=opf, flow_limit=kind)
    network, outages = case.network, "3,10,12,19,23,35,42,45"

    def secured(case, emergency=1.2):
        return kf.dispatch(case, secure=outages, emergency=emergency)

    def slope(changed, step):
        return (changed(step).cost - changed(-step).cost) / (2 * step)

    def with_more(mva):
        more = network.loads.mva + mva * (np.arange(len(network.loads.mva)) == 1)
        return secured(case.with_network(network.with_loads(more)))

    result = secured(case)
    binding, bus = result.security.binding, result.buses.iloc[network.loads.bus[1]]
    assert bus.price == pytest.approx(slope(with_more, 0.2), rel=1e-3)
    saving = -slope(lambda more: secured(case, 1.2 + more), 2e-4)
    assert binding.shadow_price @ binding.limit / 1.2 == pytest.approx(saving, rel=1e-3)


@pytest.mark.parametrize("opf", [False, True])
def test_each_part_of_a_price_is_a_finite_difference(opf):
    net = congested()
    net.load["const_z_p_percent"] = 0.0

    def lmp(bus, step=0.1):
        costs = []
        for p_mw in (-step, step):
            moved = copy.deepcopy(net)
            pp.create_load(moved, bus, p_mw)
            costs.append(kf.dispatch(moved, secure="branches", opf=opf).cost)
        return (costs[1] - costs[0]) / (2 * step)

    result = kf.dispatch(net, secure="branches", opf=opf)
    energy = lmp(0)
    loss = energy * marginal_loss(result.to_pandapower(), 2)
    expected = [energy, loss, lmp(2) - energy - loss]
    assert min(map(abs, expected)) > 0.01
    parts = result.buses.loc[2, ["price_energy", "price_loss", "price_congestion"]]
    assert list(parts) == pytest.approx(expected, rel=1e-3)


def test_each_island_is_secured():
    alone = kf.dispatch(congested(), secure="branches").cost
    net = triangle(congested(), (3, 4, 5))
    plain = kf.dispatch(triangle()).cost
    assert kf.dispatch(net, secure="branches").cost == pytest.approx(alone + plain)


def test_a_trafo3w_goes_out_as_a_whole():
    net = shipped("empty")
    high, middle, low = (pp.create_bus(net, kv) for kv in (110.0, 20.0, 10.0))
    cost(net, "ext_grid", pp.create_ext_grid(net, high, min_p_mw=0, max_p_mw=99), 10)
    cost(
        net, "sgen", pp.create_sgen(net, middle, 0, min_p_mw=0, max_p_mw=40, controllable=True), 30
    )
    for _ in range(2):
        pp.create_transformer3w(
            net, high, middle, low, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100
        )
    pp.create_load(net, middle, 35.0, 3.0)
    line(net, high, pp.create_bus(net, 110.0))
    pp.create_load(net, 3, 1.0)
    result = kf.dispatch(net, secure="branches")
    assert (result.security.secured, result.security.split) == (2, ("line 0",))
    after = result.to_pandapower()
    after.trafo3w.loc[0, "in_service"] = False
    assert runpp(after).res_trafo3w.loading_percent[1] == pytest.approx(100, abs=1e-3)


def test_the_error_names_what_is_in_the_way_and_by_how_much():
    net = congested()
    net.gen["max_p_mw"] = 20.0
    with pytest.raises(kf.InfeasibleError, match=r"loss of line 2, line 0 .* MVA over") as error:
        kf.dispatch(net, secure="branches")
    (found,) = error.value.diagnosis.overloads
    best = copy.deepcopy(net)
    best.gen["p_mw"], best.line["in_service"] = 20.0, [True, True, False]
    rating_mva = 3**0.5 * 110 * 0.3
    over_mva = (runpp(best).res_line.loading_percent[0] / 100 - 1) * rating_mva
    assert (found.outage, found.excess) == ("line 2", pytest.approx(over_mva, rel=1e-4))
    json.dumps(error.value.to_dict(), allow_nan=False)

    result = kf.dispatch(net, secure="branches", drop_unsecurable=True)
    assert result.to_dict()["security"]["dropped"] == ["line 2"]
    assert (result.check.ok, result.check.within_limits) == (True, False)
    assert result.cost == pytest.approx(kf.dispatch(net).cost)


@pytest.mark.parametrize("name", ["case39_epri", "case179_goc"])
def test_the_rest_is_secured_at_its_own_optimum(name, monkeypatch):
    monkeypatch.setattr("kronflow.checks.security._MOST_RUNPP_WORK", 0)  # It saves time.
    case = kf.load(loaded(f"pglib:{name}"), opf=True)
    result = kf.dispatch(case, secure="branches", emergency=1.3, drop_unsecurable=True)
    rows = kf.contingencies(case, at=result, emergency=1.3).outages
    broken = (rows.status == "no_flow") | (rows.emergency_loading_percent > 100.001)
    is_split = rows.status == "split"
    assert set(rows.index[broken & ~is_split]) == set(result.security.dropped) != set()
    assert set(rows.index[is_split]) == set(result.security.split)
    assert set(rows.index[broken & is_split]) == set(result.security.split_overloads.index) != set()
    rest = kf.dispatch(case, secure=list(rows.index[~broken]), emergency=1.3)
    assert rest.cost == pytest.approx(result.cost, rel=1e-6)


@pytest.mark.parametrize("nudge", [0, 1e-12, -1e-12])
def test_rounding_does_not_decide_what_is_dropped(nudge, monkeypatch):
    """Both ends of a lossless branch carry the same MW, and distant outages load it alike."""
    monkeypatch.setattr("kronflow.checks.security._MOST_RUNPP_WORK", 0)
    options = {"secure": "branches", "emergency": 0.5 + nudge, "drop_unsecurable": True}
    assert kf.dispatch(loaded("ieee30"), **options).security.secured == 2


def test_an_insecure_answer_is_withheld(monkeypatch):
    def careless(network, fleet, settings, outages, limits, *vm, **more):
        return loop.solve_secure(network, fleet, settings, outages, 1.001 * limits, *vm, **more)

    monkeypatch.setattr(secure, "solve_secure", careless)
    with pytest.raises(kf.ConvergenceError, match="withheld: after the loss of line 2"):
        kf.dispatch(congested(), secure="branches")


@pytest.mark.parametrize("opf", [False, True])
def test_the_audit(opf):
    case, options = (
        kf.load(loaded("pglib:case5_pjm"), opf=opf),
        {"secure": "branches", "emergency": 1.3},
    )
    good, cheap = kf.dispatch(case, **options), kf.dispatch(case)
    assert kf.audit(case, good, **options).ok
    assert kf.audit(case, cheap).ok
    verdict = kf.audit(case, cheap, **options)
    assert {found.kind for found in verdict.violations if found.enforced} == {"outage"}
    assert verdict.optimum_cost == pytest.approx(good.cost)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"emergency": 1.2}, "has no meaning alone"),
        ({"drop_unsecurable": True}, "has no meaning alone"),
        ({"secure": "branches", "method": "cfs"}, "Method cfs cannot enforce"),
        ({"secure": "branches", "line_limits": False}, "lifts them"),
        ({"secure": "branches", "enforce_q_limits": True}, "gives them up"),
        ({"secure": "branches", "ignore": "losses"}, "no network"),
        ({"secure": "branches", "reserve_mw": 10}, "cannot be combined with --reserve"),
        ({"secure": "unit 1"}, "not of units"),
        ({"secure": "1,99"}, "no branch or unit '99'"),
    ],
)
def test_what_does_not_go_together_is_refused(options, words):
    with pytest.raises(kf.InputError, match=words):
        kf.dispatch(loaded("pglib:case5_pjm"), **options)


def test_in_a_scenario(tmp_path):
    (tmp_path / "s.toml").write_text(
        'case = "pglib:case5_pjm"\nsecure = [1, 2, 3, 4, 5, 6]\n[sweep]\nemergency = [1.0, 3.0]\n'
    )
    runs = kf.run(tmp_path / "s.toml", workers=1).runs
    assert list(runs.cost - runs.premium) == pytest.approx([runs.cost[2]] * 2)
    assert runs.cost[1] == pytest.approx(OPTIMA[0][-1])
    (tmp_path / "c.toml").write_text('case = "pglib:case5_pjm"\nstudy = "contingencies"\n')
    assert kf.run(tmp_path / "c.toml", workers=1).runs.outages_violations[1] == 4
