"""A report can be read by someone who has not seen the input files."""

import html
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import kronflow as kf
from kronflow import report
from kronflow.model.table import Table
from kronflow.report.names import names_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def page_of(result, folder):
    report.write_report(result, folder / "page.html", overwrite=True)
    return html.unescape((folder / "page.html").read_text(encoding="utf-8"))


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def area(axes, label):
    """In MWh, on an axis of hours."""
    outlines = [c.get_paths()[0].vertices.T for c in axes.collections if c.get_label() == label]
    return sum(abs(np.diff(x) @ (y[1:] + y[:-1])) / 2 for x, y in outlines)


def thirty_units(**columns):
    costs = {"c1": np.arange(10, 40), "c2": 0.01}
    return pd.DataFrame({"p_min_mw": 10, "p_max_mw": 500, **costs, **columns})


@pytest.fixture(scope="module")
def windy_days():
    """A wind farm behind a weak line, for more periods than pandapower checks."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, name=["Town", "Moor"], min_vm_pu=0.96, max_vm_pu=1.06)
    pp.create_line(
        net, 0, 1, 2, "NA2XS2Y 1x95 RM/25 12/20 kV", "Moor cable", max_loading_percent=50
    )
    pp.create_load(net, 0, 10)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 50)
    wind = pp.create_sgen(net, 1, 0, name="Moor wind", min_p_mw=0, max_p_mw=8, controllable=True)
    pp.create_poly_cost(net, wind, "sgen", 0)
    times = pd.date_range("2025-03-01", periods=60, freq="h")
    return kf.schedule(net, pd.DataFrame({"period": times, "available_mw:sgen 0": [8, 2] * 30}))


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ({"fuel": ["gas", "coal", "oil"] * 10}, ["coal", "gas", "oil"]),
        ({"name": [f"{k}_{'CT' if k % 2 else 'STEAM'}_1" for k in range(30)]}, ["STEAM", "CT"]),
    ],
)
def test_outputs_are_stacked_by_fuel_or_kind(columns, names):
    result = kf.schedule(thirty_units(**columns), [4000, 9000, 6000])
    figure, (given,) = report.plot_schedule(result), columns.values()
    assert legend(figure) == [*names, "demand"]
    bars = report.plot_generation(result).axes[0]
    widths = {t.get_text(): b.get_width() for t, b in zip(bars.get_yticklabels(), bars.patches)}  # noqa: B905
    for name in names:
        mwh = result.p_mw[:, [name in words for words in given]].sum()
        assert area(figure.axes[0], name) == pytest.approx(mwh) == widths[name]


def test_units_with_no_fuel_or_name_are_stacked_in_merit_order():
    figure = report.plot_schedule(kf.schedule(thirty_units(), [4000, 9000, 6000]))
    *bands, _ = legend(figure)
    assert sum(int(band.split()[0]) for band in bands) == 30
    costs = [float(band.split()[3]) for band in bands]
    energies = [area(figure.axes[0], band) for band in bands]
    assert costs == sorted(costs) and sum(energies) == pytest.approx(19000)
    assert max(energies) < 0.3 * 19000


def test_curtailment_and_limits_are_drawn(windy_days):
    assert windy_days.curtailed_mwh > 100
    top = report.plot_schedule(windy_days).axes[0]
    assert 24 * area(top, "curtailed") == pytest.approx(windy_days.curtailed_mwh)
    voltages, loadings = report.plot_voltages(windy_days).axes
    assert [line.get_ydata()[0] for line in voltages.lines] == [0.96, 1.06]
    assert loadings.lines[-1].get_ydata()[0] == 50


def test_a_page_has_names_and_no_list_of_time_stamps(windy_days, tmp_path):
    page = page_of(windy_days, tmp_path)
    summary = page[page.index("<main>") : page.index("<img")]
    assert "sample of" in summary and summary.count("2025-03-0") == 2
    assert "2025-03-01 00:00 to 2025-03-03 12:00" in summary
    assert "The most loaded branch is Moor cable" in page
    assert all(f">{heading}</th>" in page for heading in ("Moor wind (MW)", "Town (pu)"))
    assert not re.search(r">-?inf<|T\d\d:\d\d:\d\d<", page)


def test_the_branch_that_binds_after_an_outage_is_marked():
    result = kf.dispatch("ieee30", secure="branches", emergency=1.2)
    axes = report.plot_network(result).axes[0]
    places = {text.get_text(): text.get_position() for text in axes.texts}
    (marked,) = (c for c in axes.collections if c.get_label() == "at its limit after an outage")
    assert np.allclose(marked.get_segments()[0][[0, -1]], [places["1"], places["3"]])
    assert "1-3: 38 %,\nat its limit if 1-2 is lost" in places
    (label,) = report.plot_outages(result).axes[0].get_yticklabels()
    assert label.get_text() == "1-3 if 1-2 is lost"


def test_a_large_schedule_is_summed_up_by_unit(tmp_path):
    result = kf.schedule(thirty_units(), [4000, 9000, 6000])
    page = page_of(result, tmp_path)
    assert f"{result.cost:,.2f} over 3 h" in page and "19,000 MWh" in page
    assert '<td class="t">1</td><td>1,500.0</td>' in page
    assert "writes them: output by period." in page and "part 1 of" not in page


def test_names_that_repeat_are_told_apart():
    table = Table({"bus": [1, 2, 3, 4], "name": ["Abel", "Abel", "Adams", ""]})
    assert names_of(table) == ["Abel (1)", "Abel (2)", "Adams", 4]


def test_an_outage_with_no_power_flow_is_named_in_the_summary(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, name=["Plant", "City"], min_vm_pu=0.9, max_vm_pu=1.1)
    for name, km in (("Short line", 10), ("Long line", 400)):
        pp.create_line(net, 0, 1, km, "149-AL1/24-ST1A 110.0", name)
    pp.create_load(net, 1, 60)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 50)
    result = kf.contingencies(net)
    assert result.counts["no_flow"] == 1
    page = page_of(result, tmp_path)
    assert "after the loss of line 0 (Short line)" in page[: page.index("<img")]
    loadings, voltages = report.plot_outages(result).axes
    assert loadings.get_yticklabels()[0].get_text() == "Short line"
    assert [text.get_text() for text in loadings.texts] == ["no power flow"]
    assert [line.get_xdata()[0] for line in voltages.lines] == [0.9, 1.1]


def test_an_axis_shows_whole_numbers_with_separators():
    figure = report.plot_convergence(kf.dispatch("saadat5", method="cfs"))
    figure.draw_without_rendering()
    costs = figure.axes[0].yaxis
    assert all(label.get_text().startswith("1,596.") for label in costs.get_ticklabels())
    assert not costs.get_offset_text().get_text()
