"""A violation is never printed with the digits of its own limit."""

import pytest

import kronflow as kf
from kronflow.model.limit_digits import LimitDigits
from kronflow.report import write_report
from small_nets import triangle


@pytest.mark.parametrize(
    ("percent", "shown"),
    [(100.04, "100.04 %"), (100.003, "100.003 %"), (100.00001, "100.0 %"), (99.97, "100.0 %")],
)
def test_only_a_loading_beyond_the_checks_tolerance_gets_more_digits(percent, shown):
    assert LimitDigits(None).loading(percent) == shown


def test_a_voltage_just_below_its_limit_in_the_terminal_and_the_report(tmp_path):
    net = triangle()
    lowest_pu = kf.dispatch(net).buses.vm_pu.min()
    net.bus["min_vm_pu"] = limit_pu = round(lowest_pu, 4)
    # Move the load until its voltage lies just below that limit.
    nudged = kf.dispatch(net, load_scale=1.001).buses.vm_pu.min()
    scale = 1 + 0.001 * (limit_pu - 2e-5 - lowest_pu) / (nudged - lowest_pu)
    day = kf.schedule(net, {"load_scale": [scale]})
    assert [found.kind for found in day.check.violations] == ["voltage"]
    shown = f"{limit_pu - 2e-5:.5f}"
    assert f"Voltages {shown} to" in " ".join(str(day).split())
    write_report(day, tmp_path / "day.html")
    page = (tmp_path / "day.html").read_text("utf-8")
    assert f"<td>{shown}</td>" in page
    assert f"Voltages range from {shown} to" in page


def test_a_slight_overload_after_an_outage():
    net = triangle()
    highest = kf.contingencies(net).outages.max_loading_percent.max()
    net.line["max_loading_percent"] = 100.0
    assert " 100.02 " in str(kf.contingencies(net, emergency=highest / 100.02))
