"""Dispatches, diagnoses and audits say what is proved, and no more."""

import json
import signal
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import kronflow as kf
from kronflow.grid.sites import Capability
from kronflow.relaxation import memory
from small_nets import cost, line, loaded, triangle


def codes(result):
    return [note.code for note in result.notes]


def assert_proved(result):
    assert result.proved
    assert result.cost - 1e-6 * abs(result.cost) <= result.lower_bound <= result.cost
    assert "proved optimal" in str(result).splitlines()[0]


@pytest.mark.parametrize("opf", [False, True])
@pytest.mark.parametrize("name", ["bus10", "ieee30", "saadat26", "pglib:case73_ieee_rts"])
def test_proved_by_default(name, opf):
    result = kf.dispatch(loaded(name), opf=opf)
    assert_proved(result)
    assert result.status == "locally_optimal"
    assert json.loads(json.dumps(result.to_dict()))["proved"] is True
    assert f"for {result.proof_covers}" in " ".join(str(result).split())


@pytest.mark.parametrize("method", ["cfs", "icfs", "interior_point", "global"])
def test_whichever_method_reached_the_optimum(method):
    assert_proved(kf.dispatch(loaded("ieee30"), method=method))


def test_a_method_that_stops_short_of_the_optimum_is_not_proved():
    best = kf.dispatch(loaded("ieee30"))
    result = kf.dispatch(loaded("ieee30"), method="kron", prove=True)
    assert not result.proved
    assert result.lower_bound == pytest.approx(best.cost, rel=1e-6)


def test_an_answer_that_breaks_the_branch_limits_is_not_proved():
    result = kf.dispatch(loaded("bus10"), method="cfs", prove=True)
    assert (result.proved, result.lower_bound) == (False, None)
    assert "ignores the branch limits" in result.notes[-1]
    assert_proved(kf.dispatch(loaded("bus10"), method="cfs", line_limits=False))


@pytest.mark.parametrize(("name", "gap_percent"), [("case3_lmbd", 0.39), ("case5_pjm", 5.22)])
def test_the_known_gaps_of_the_relaxation(name, gap_percent):
    case = loaded(f"pglib:{name}", opf=True)
    plain, relaxed = kf.dispatch(case), kf.dispatch(case, prove=True)
    assert (plain.proved, plain.lower_bound, codes(plain)) == (False, None, codes(relaxed)[:-1])
    assert "proved" not in str(plain)
    assert (relaxed.proved, codes(relaxed)[-1]) == (False, "not_proved")
    assert 100 * relaxed.gap == pytest.approx(gap_percent, abs=0.005)
    assert kf.dispatch(case, prove=True, gap=0.06).proved


def with_sites(case, **changes):
    network = replace(case.network, sites=replace(case.network.sites, **changes))
    return case.with_network(network)


def congested(kind):
    net = triangle()
    net.line["max_loading_percent"] = [100, 100, 24]
    return kf.load(net, flow_limit=kind)


def islands_with_a_dc_line(most_mw):
    net = triangle(triangle(), buses=(3, 4, 5))
    net.poly_cost.loc[2:, "cp1_eur_per_mw"] += 4
    pp.create_dcline(net, 2, 5, 5.0, 2.0, 0.1, 1.0, 1.0, max_p_mw=most_mw)
    return net


def two_grids_without_limits():
    net = triangle()
    net.ext_grid[["min_p_mw", "max_p_mw"]], net.poly_cost.loc[0, "cp2_eur_per_mw2"] = np.nan, 0
    far = pp.create_bus(net, 110.0)
    line(net, 2, far)
    cost(net, "ext_grid", pp.create_ext_grid(net, far, 1.02), 20.1)
    return net


def loads_at_constant_impedance():
    net = triangle()
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 60.0
    return net


def piecewise_cost():
    net = triangle()
    net.poly_cost = net.poly_cost.iloc[:1]
    pp.create_pwl_cost(net, 0, "gen", [[0, 40, 15], [40, 100, 40]])
    return net


def capability_curve():
    curve = Capability(np.array([0, 20, 100.0]), np.array([-9, -9, -2.0]), np.array([6, 5, -1.0]))
    return with_sites(kf.load(triangle(), opf=True), capability={1: curve})


def fixed_power_factor():
    return with_sites(kf.load(triangle(), opf=True), q_per_mw=np.array([np.nan, -0.2]))


def with_units(**columns):
    return kf.load(triangle(), units=pd.DataFrame({"unit": ["ext_grid 0", "gen 0"], **columns}))


EMITTING = {"emission_c1": [1.0, 0.2], "emission_exp": [0.5, 0.1], "emission_exp_rate": 0.02}
FEATURES = {
    **{f"a limit on {k}": (lambda k=k: congested(k), {}) for k in ("current", "mva", "mw")},
    "a DC line at its set-point": (lambda: islands_with_a_dc_line(10.0), {}),
    "a DC line at its limit": (lambda: islands_with_a_dc_line(10.0), {"opf": True}),
    "a DC line without a limit": (lambda: islands_with_a_dc_line(np.nan), {"opf": True}),
    "grids without limits": (two_grids_without_limits, {}),
    "constant impedance": (loads_at_constant_impedance, {"opf": True}),
    "a piecewise cost": (piecewise_cost, {}),
    "a capability curve": (capability_curve, {}),
    "a power factor": (fixed_power_factor, {}),
    "a cubic cost": (lambda: with_units(c3=[1e-4, 1e-3]), {}),
    "a ramp": (lambda: with_units(p0_mw=[80, 10], ramp_up_mw_per_h=5), {}),
    "a zone": (lambda: with_units(zones=["", "60-80"]), {}),
    "a reserve": (lambda: with_units(reserve_max_mw=[20, 95]), {"reserve_mw": 100}),
    "an emission price": (lambda: with_units(**EMITTING), {"emission_price": 5}),
    "an emission cap": (lambda: with_units(**EMITTING), {"emission_cap": 50}),
}


@pytest.mark.parametrize("feature", FEATURES)
def test_the_certificate_and_the_relaxation_cover(feature, monkeypatch):
    make, options = FEATURES[feature]
    case = kf.load(make())
    assert_proved(result := kf.dispatch(case, **options))
    monkeypatch.setattr("kronflow.studies.proof.optimum.certificate", lambda *_: -np.inf)
    monkeypatch.setattr("kronflow.checks.bound.lagrangian.DualFunction.stationary", too_low)
    relaxed = kf.dispatch(case, prove=True, **options)
    assert relaxed.lower_bound == pytest.approx(result.cost, rel=1e-5)


def too_low(dual, v):
    return -10 * dual.form.magnitude * np.arange(len(v))


def test_a_zone_around_the_optimum_leaves_a_gap():
    free, zoned = kf.dispatch(triangle()), kf.dispatch(with_units(zones=["", "20-60"]), prove=True)
    assert not zoned.proved
    assert free.cost < zoned.lower_bound < zoned.cost
    assert "convex hull" in zoned.notes[-1]


def test_loads_at_constant_current():
    net = triangle()
    net.load["const_i_p_percent"], net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 100.0, 0.95, 1.05
    net.line["max_loading_percent"] = 100.0
    result = kf.dispatch(net, opf=True, prove=True)
    assert 0 < result.gap < 2e-3


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"enforce_q_limits": True}, "gives up its voltage set-point"),
        ({"secure": "1,2,5"}, "contingency constraints"),
    ],
)
def test_what_the_theory_does_not_cover_is_named(options, reason):
    assert kf.dispatch(loaded("ieee30"), **options).lower_bound is None
    result = kf.dispatch(loaded("ieee30"), prove=True, **options)
    assert not result.proved
    assert 0.9 * result.cost < result.lower_bound < result.cost
    assert reason in result.notes[-1]


def test_units_that_cost_nothing():
    assert_proved(kf.dispatch(with_units(c1=0, c2=0), opf=True))


def interrupt_by_raising(_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "interrupt", [interrupt_by_raising, lambda _: signal.raise_signal(signal.SIGINT)]
)
def test_ctrl_c_keeps_the_bound_so_far(interrupt):
    case, seen = loaded("pglib:case5_pjm", opf=True), []

    def progress(state):
        if "relaxation" in state.task:
            seen.append(state.done)
            if state.done == 8:
                interrupt(state)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = kf.dispatch(case, prove=True, progress=progress)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert max(seen) <= 9
    assert codes(result)[-2:] == ["interrupted", "not_proved"]
    assert 16000 < result.lower_bound < 16635.79


def test_the_time_limit_keeps_the_dispatch_and_a_weak_bound():
    result = kf.dispatch(loaded("pglib:case5_pjm", opf=True), prove=True, time_limit=1e-6)
    assert "time_limit" in codes(result)
    assert 14000 < result.lower_bound < 16635


def test_a_relaxation_that_does_not_fit_in_memory_is_refused(monkeypatch):
    assert memory.available_bytes() > 1e6
    monkeypatch.setattr(memory, "available_bytes", lambda: 1000.0)
    result = kf.dispatch(loaded("pglib:case5_pjm", opf=True), prove=True)
    assert "GB of memory" in result.notes[codes(result).index("relaxation_too_large")]


def failure(case, **options):
    with pytest.raises((kf.InfeasibleError, kf.ConvergenceError)) as caught:
        kf.dispatch(case, **options)
    assert caught.value.to_dict()["diagnosis"]["proved"] is caught.value.diagnosis.proved
    return caught.value


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("bus10", {"load_scale": 1.3}, "branch"),
        ("bus10", {"load_scale": 1.4, "opf": True}, "branch"),
        ("saadat5", {"demand_mw": 234}, "capacity"),
        ("ieee30", {"load_scale": 4}, "power_flow"),
        ("ieee30", {"reserve_mw": 960}, "reserve"),
    ],
)
def test_it_is_proved_that_there_is_no_dispatch(name, options, cause):
    error = failure(loaded(name), **options)
    assert (error.diagnosis.cause, error.diagnosis.proved) == (cause, True)
    assert "It is proved that there is no dispatch, for " in str(error)


def test_the_relaxation_proves_what_the_prices_do_not():
    case = with_units(**EMITTING)
    error = failure(case, emission_cap=15)
    assert "local search, not a proof" in str(error)
    assert not error.diagnosis.proved
    assert failure(case, emission_cap=15, prove=True).diagnosis.proved


def test_a_feasible_case_is_never_proved_infeasible():
    error = failure(loaded("ieee30"), opf=True, max_rounds=2, prove=True)
    assert not error.diagnosis.proved


@pytest.mark.parametrize(
    ("name", "demand_mw"), [("sinha3", 5000), ("gaing6", 1470), ("gaing6", 99)]
)
def test_a_fleet_that_cannot_meet_its_demand(name, demand_mw):
    assert failure(name, demand_mw=demand_mw).diagnosis.proved


def test_fleets():
    assert kf.dispatch("gaing6").proved
    walked = kf.dispatch("gaing6", method="sequential", prove=True)
    assert (walked.proved, codes(walked)[-1]) == (False, "not_proved")


def test_an_audit_shows_that_a_published_cost_is_impossible():
    best = kf.dispatch(loaded("ieee30"))
    honest, short = (
        kf.audit(loaded("ieee30"), best.units.p_mw - [mw, 0, 0, 0, 0, 0]) for mw in (0, 1)
    )
    assert honest.lower_bound == short.to_dict()["lower_bound"] == best.lower_bound
    assert short.cost < short.lower_bound <= honest.cost
    words = "no feasible dispatch can cost as little"
    assert [words in " ".join(str(audit).split()) for audit in (honest, short)] == [False, True]


def test_an_audit_with_the_relaxation():
    case = loaded("pglib:case5_pjm", opf=True)
    result = kf.dispatch(case)
    assert kf.audit(case, result).lower_bound is None
    assert kf.audit(case, result, prove=True).lower_bound == pytest.approx(16635.78, abs=0.01)


def test_under_an_emission_price_an_audit_has_no_bound_on_money():
    case = with_units(**EMITTING)
    audit = kf.audit(case, kf.dispatch(case), emission_price=5)
    assert audit.ok
    assert audit.cost < audit.optimum_cost
    assert audit.lower_bound is None
