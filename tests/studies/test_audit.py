import pandas as pd
import pytest

import kronflow as kf
from small_nets import loaded, triangle

# Table 1 of Subramanian and Ganesan.
SEQUENTIAL = [447.1637, 173, 264, 139, 166, 86]
PSO = [447.50, 173.32, 263.47, 139.06, 165.48, 87.13]


def test_the_published_sequential_dispatch_is_short():
    found = kf.audit("gaing6", pd.DataFrame({"unit": range(1, 7), "p_mw": SEQUENTIAL}))
    assert not found.ok
    assert found.balance_error_mw == pytest.approx(-0.79, abs=0.005)
    assert found.cost == pytest.approx(15439.23, abs=0.005)
    assert found.excess_cost == pytest.approx(15439.23 - 15449.8995, abs=0.005)
    assert kf.audit("gaing6", SEQUENTIAL, tolerance_mw=0.8).ok


def test_the_published_pso_dispatch_passes_unless_rounding_is_not_forgiven():
    assert kf.audit("gaing6", PSO).ok
    assert not kf.audit("gaing6", PSO, tolerance_mw=1e-6).ok


def test_every_broken_limit_is_listed():
    found = kf.audit("gaing6", [510, 45, 280, 115, 165, 87])
    listed = {(v.kind, v.element, v.excess) for v in found.violations if v.kind != "balance"}
    expected = {
        ("p_max", 1, 10),
        ("p_min", 2, 5),
        ("ramp_down", 2, 35),
        ("ramp_up", 3, 15),
        ("zone", 4, 5),
    }
    assert listed == expected


@pytest.mark.parametrize("name", ["ieee30", "bus10", "gaing15", "sinha40"])
@pytest.mark.parametrize("decimals", [1, 2, 4])
def test_our_own_optimum_passes_as_printed(name, decimals):
    assert kf.audit(loaded(name), kf.dispatch(loaded(name)).units.p_mw.round(decimals)).ok


def test_a_network_audit_uses_the_ac_flow():
    case = loaded("bus10")
    free = kf.dispatch(case, line_limits=False)
    assert [v.kind for v in kf.audit(case, free.units.p_mw).violations] == ["branch"] * 2
    short = kf.audit(case, free.units.p_mw - [2, 0, 0, 0, 0], line_limits=False)
    assert not short.ok
    assert short.balance_error_mw == pytest.approx(-2, abs=1e-5)
    assert short.loss_mw == pytest.approx(free.loss_mw, abs=1e-5)


def test_outputs_with_no_power_flow_fail():
    found = kf.audit(triangle(), {"ext_grid 0": 0, "gen 0": 5000})
    assert not found.ok
    assert "no solution" in str(found)


def test_a_result_and_a_papers_row_names_are_dispatches():
    assert kf.audit("gaing6", kf.dispatch("gaing6")).distance_mw < 1e-6
    assert kf.audit("gaing6", {f"P{k}": p for k, p in enumerate(PSO, 1)}).ok


def test_the_tolerance_shrinks_for_outputs_of_a_few_kw():
    units = {"p_min_mw": 0, "p_max_mw": [0.004, 0.01], "c1": [1, 2]}
    found = kf.audit(units, [0.0044571, 0.0035429], demand_mw=0.008)
    assert [v.kind for v in found.violations] == ["p_max"]


def test_a_note_says_that_the_voltages_of_a_schedule_need_opf():
    profile = {"load_scale": [0.8, 1.0]}
    day = kf.schedule("saadat5", profile, opf=True)
    for opf in (False, True):
        found = kf.audit("saadat5", day, profile=profile, opf=opf)
        assert ("set_points_unused" in [note.code for note in found.notes]) != opf
        assert found.ok == opf
