"""N-1 screening of every period of a schedule."""

import numpy as np
import pandas as pd
import pytest

import kronflow as kf
from kronflow.cli.main import run
from small_nets import line, triangle

PROFILE = pd.DataFrame({"period": [1, 2, 3], "load_scale": [0.6, 1.2, 0.9]})
_FIGURES = ["max_loading_percent", "min_vm_pu", "lost_generation_mw", "caused"]


def rated():
    net = triangle()
    line(net, 0, 2)
    net.line["max_i_ka"], net.line["max_loading_percent"] = 0.36, 100.0
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.05
    return net


def assert_as_each_period_alone(net, profile, at, **options):
    options |= {"profile": profile, "outages": "all"}
    result = kf.contingencies(net, at=at, **options)
    for period in profile.period:
        alone = kf.contingencies(net, at=at, period=period, **options).outages.sort_index()
        ours = result.outages[result.outages.period == period].sort_index()
        assert list(ours.index) == list(alone.index)
        np.testing.assert_allclose(ours[_FIGURES], alone[_FIGURES], atol=1e-3)
    return result


@pytest.mark.parametrize("opf", [False, True])
def test_each_period_is_screened_as_it_would_be_alone(opf):
    profile = PROFILE.assign(**{"in_service:line 3": [0, 1, 1], "available_mw:gen 0": [99, 50, 99]})
    schedule = kf.schedule(rated(), profile, opf=opf)
    result = assert_as_each_period_alone(rated(), profile, schedule, opf=opf)
    assert len(result.outages) == 3 * 6 - 1
    assert result.periods.index[0] == result.outages.period.iloc[0] == 2
    assert set(result.violations.period) <= {1, 2, 3} != set()
    optimal = kf.contingencies(rated(), profile=profile, outages="all", opf=opf)
    np.testing.assert_allclose(optimal.periods.min_vm_pu, result.periods.min_vm_pu, atol=1e-6)


def test_a_generator_that_is_not_committed_takes_no_part():
    net = rated()
    net.poly_cost.loc[1, "cp0_eur"], net.gen["min_p_mw"] = 120.0, 10.0
    schedule = kf.schedule(net, PROFILE, commit=True)
    on = schedule.commitment["gen 0"]
    assert on.any()
    assert not on.all()
    rows = assert_as_each_period_alone(net, PROFILE, schedule).outages
    assert set(rows.period[["gen 0"]]) == set(on.index[on])


def test_from_the_command_line_with_a_part_of_the_schedule(tmp_path, capsys):
    PROFILE.to_csv(tmp_path / "day.csv", index=False)
    common = ["ieee30", "--profile", str(tmp_path / "day.csv")]
    assert run(["schedule", *common, "--out", str(tmp_path / "day")]) == 0
    more = ["--at", str(tmp_path / "day"), "--start", "2", "--out", str(tmp_path / "n1")]
    assert run(["contingencies", *common, *more, "--report", str(tmp_path / "n1.html")]) == 0
    assert "41 outages in each of 2 periods" in capsys.readouterr().out
    assert list(pd.read_csv(tmp_path / "n1" / "periods.csv").period) == [2, 3]


def test_what_does_not_fit_the_profile_is_refused():
    net = rated()
    with pytest.raises(kf.InputError, match="gives one dispatch"):
        kf.contingencies(net, profile=PROFILE, at=kf.dispatch(net))
    with pytest.raises(kf.InputError, match="has no period 3"):
        kf.contingencies(net, profile=PROFILE, at=kf.schedule(net, PROFILE[:2]))
    out = PROFILE.assign(**{"in_service:gen 0": [1, 1, 0]})
    with pytest.raises(kf.InputError, match="Period 3: unit gen 0 has an output"):
        kf.contingencies(net, profile=out, at=kf.schedule(net, PROFILE))
