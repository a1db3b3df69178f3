"""Each figure shows the result's own numbers, with its units, and nothing in it collides."""

import copy
import io
import itertools
import json
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.figure import Figure

import kronflow as kf
from kronflow import report
from small_nets import triangle

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

DRAWS = {
    "plot_network": {"network"},
    "plot_prices": {"network"},
    "plot_voltages": {"network"},
    "plot_outputs": {"network", "fleet", "audit"},
    "plot_convergence": {"network", "fleet"},
    "plot_factors": {"factors"},
    "plot_b_matrix": {"losses"},
    "plot_loss_accuracy": {"losses"},
    "plot_curve": {"curve"},
    "plot_schedule": {"schedule", "schedule audit"},
    "plot_comparison": {"compare", "schedule compare"},
    "plot_sweep": {"sweep"},
}


def artist(axes, label):
    (found,) = (child for child in axes.get_children() if child.get_label() == label)
    return found


def spans(collection, axis):
    ends = [path.vertices[:, axis] for path in collection.get_paths()]
    return [(values.min(), values.max()) for values in ends]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def assert_tidy(figure):
    """No two texts overlap, and none leaves the figure."""
    figure.draw_without_rendering()
    texts = [*figure.texts, *(t for entry in figure.legends for t in entry.get_texts())]
    for axes in figure.findobj(mpl.axes.Axes):
        texts += axes.texts
        for axis in (axes.xaxis, axes.yaxis) if axes.axison else ():
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_majorticklocs(), axis.get_major_ticks(), strict=False)
            texts += [t for at, k in ticks if low <= at <= high for t in (k.label1, k.label2)]
            texts += [axis.label, axis.offsetText]
    boxes = [(t.get_window_extent(), t.get_text()) for t in texts if t.get_visible()]
    boxes = [(box.padded(-0.5), words) for box, words in boxes if words]
    for box, words in boxes:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), words
    for (one, first), (other, second) in itertools.combinations(boxes, 2):
        assert not one.overlaps(other), (first, second)


def test_every_figure_is_listed():
    assert set(report.__all__) == {
        *DRAWS,
        "plot_commitment",
        "plot_generation",
        "plot_outages",
        "plot_storage",
        "write_report",
    }


def test_outages_and_storage_are_drawn(results):
    screened = kf.contingencies("ieee30", emergency=1.2)
    secure = kf.dispatch("ieee30", secure="branches", emergency=1.2)
    for result in (screened, secure):
        assert_tidy(report.plot_outages(result))
    assert_tidy(report.plot_storage(kf.run("battery", workers=1).results[0]))
    for plot in (report.plot_outages, report.plot_storage):
        for kind in ("network", "schedule"):
            with pytest.raises(kf.InputError):
                plot(results[kind])


def test_a_small_feeder_is_read_in_kw_on_a_narrow_screen():
    import pandapower.networks

    net = pandapower.networks.create_kerber_landnetz_freileitung_1()
    pandapower.create_poly_cost(net, 0, "ext_grid", 60)
    result = kf.dispatch(net)
    assert f"{1e3 * net.load.p_mw.sum():.2f} kW" in str(result)
    assert max(map(len, str(result).splitlines())) <= 80
    assert list(result.buses["name"]) == list(net.bus.name)


@pytest.mark.parametrize("name", DRAWS)
def test_a_figure_draws_its_results_and_refuses_the_rest(name, results):
    plot = getattr(report, name)
    for kind, result in (results | {"text": "ieee30"}).items():
        if kind not in DRAWS[name]:
            with pytest.raises(
                kf.InputError, match=r"the result of|plot_outputs|results|no network"
            ):
                plot(result)
            continue
        figure = plot(result)
        assert isinstance(figure, Figure)
        assert_tidy(figure)
        labels = {a.get_label_text() for x in figure.axes for a in (x.xaxis, x.yaxis)}
        counted = ("unit", "bus", "iteration", "method", "run")
        assert all("(" in label or label.startswith(counted) for label in labels - {""})


def test_figures_leave_matplotlib_as_it_was_and_fleets_need_no_pandapower(tmp_path):
    script = (
        "import sys, matplotlib, kronflow as kf; from kronflow import report\n"
        "matplotlib.rcParams['text.usetex'] = True\n"
        "before, result = dict(dict.items(matplotlib.rcParams)), kf.dispatch('gaing6')\n"
        "assert report.plot_outputs(result)._repr_png_().startswith(b'\\x89PNG')\n"
        "report.write_report(result, 'page.html')\n"
        "assert dict(dict.items(matplotlib.rcParams)) == before\n"
        "assert not {'matplotlib.pyplot', 'pandapower', 'networkx'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_the_binding_line_is_marked_between_its_buses(congested):
    figure = report.plot_network(congested)
    axes = figure.axes[0]
    (path,) = artist(axes, "at its limit").get_segments()
    places = {text.get_text(): text.get_position() for text in axes.texts}
    assert np.allclose(path[[0, -1]], [places["1"], places["2"]])
    assert set(places) == {*map(str, range(1, 31)), "1-2: 100 %"}
    loading = congested.branches.loading_percent.drop(1)
    widths = artist(axes, "rated").get_linewidths()
    assert np.corrcoef(loading, widths)[0, 1] == pytest.approx(1)
    assert axes.child_axes[0].get_ylim() == (
        congested.buses.price.min(),
        congested.buses.price.max(),
    )
    darkness = -artist(axes, "bus with a unit").get_facecolors()[:, :3].sum(axis=1)
    prices = congested.buses.price[congested.units.bus]
    assert (
        darkness[prices.argmin()] == darkness.min() and darkness[prices.argmax()] == darkness.max()
    )


def test_an_overload_has_its_own_mark():
    figure = report.plot_network(kf.dispatch("ieee30", load_scale=1.3, method="cfs"))
    assert "overloaded" in legend(figure) and "at its limit" not in legend(figure)
    assert [line.get_marker() for line in figure.axes[0].lines if line.get_ls() == "None"] == ["X"]


def test_islands_twins_star_points_and_dead_buses(patchwork_net):
    result = kf.dispatch(patchwork_net)
    figure = report.plot_network(result)
    axes = figure.axes[0]
    assert {"not supplied", "out of service", "closed switch"} <= set(legend(figure))
    assert len(artist(axes, "not supplied").get_offsets()) == 1
    one, twin, _, high, low = artist(axes, "rated").get_segments()
    assert np.allclose(one[[0, -1]], twin[[-1, 0]])
    assert np.hypot(*(one[1] - twin[2])) > 4
    (medium,) = artist(axes, "overloaded").get_segments()
    assert np.allclose(high[-1], [medium[0], low[0]])
    for drawn in (figure, report.plot_prices(result), report.plot_outputs(result)):
        assert_tidy(drawn)


def test_the_nets_own_coordinates_are_kept(patchwork_net):
    net = copy.deepcopy(patchwork_net)
    given = np.random.default_rng(1).uniform(0, 9, (len(net.bus), 2))
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": p}) for p in given.tolist()]
    net.bus.loc[40, "geo"] = None
    texts = report.plot_network(kf.dispatch(net)).axes[0].texts
    places = {text.get_text(): text.get_position() for text in texts}
    drawn = np.array([places[str(bus)] for bus in net.bus.index[:-1]])
    scale = np.ptp(drawn[:, 0]) / np.ptp(given[:-1, 0])
    assert np.allclose(drawn - drawn[0], scale * (given[:-1] - given[0]))


def test_ranges_windows_and_zones_are_the_fleets(results):
    result = results["fleet"]
    axes, fleet = report.plot_outputs(result).axes[0], result.fleet
    window = fleet.ramp_window()
    assert np.allclose(spans(artist(axes, "range"), 0), np.c_[fleet.p_min_mw, fleet.p_max_mw])
    drawn = spans(artist(axes, "ramp window"), 0)
    assert np.allclose(drawn, np.c_[window.p_min_mw, window.p_max_mw])
    assert spans(artist(axes, "prohibited zone"), 0) == [z for a in fleet.zones.values() for z in a]
    marks = np.vstack([line.get_xydata() for line in axes.lines])
    assert marks[marks[:, 1].argsort(), 0].tolist() == result.units.p_mw.tolist()


def test_an_audit_marks_the_units_at_fault(results):
    axes = report.plot_outputs(results["audit"]).axes[0]
    assert artist(axes, "output not allowed").get_xydata().tolist() == [
        [150, 1],
        [270, 2],
        [160, 3],
    ]


def test_open_ranges_and_consumers_keep_the_scale(patchwork_net):
    figure = report.plot_outputs(kf.dispatch(patchwork_net))
    low, high = figure.axes[0].get_xlim()
    assert -30 < low < -15 and 80 < high < 100
    assert "range goes on" in legend(figure)


def test_hundreds_of_units_fit_one_figure():
    units = pd.DataFrame({"p_min_mw": 0, "p_max_mw": np.arange(1, 501), "c1": 10, "c2": 0.01})
    figure = report.plot_outputs(kf.dispatch(units, demand_mw=6e4))
    assert sum(len(line.get_xdata()) for line in figure.axes[0].lines) == 500
    assert figure.get_figheight() < 7
    assert_tidy(figure)


def test_the_b_matrix_is_on_the_stated_base(results):
    result = results["losses"]
    axes, bar = report.plot_b_matrix(result).axes
    power = int(bar.get_ylabel().split("{")[1].split("}")[0])
    assert np.allclose(axes.images[0].get_array() * 10.0**power, 100 * result.b)
    assert "pu on 100 MVA" in bar.get_ylabel()


def test_the_curve_has_a_gap_where_zones_leave_no_dispatch():
    units = {"p_min_mw": [10, 5], "p_max_mw": [100, 20], "c1": [10, 12], "zones": ["30-80", ""]}
    figure = report.plot_curve(kf.cost_curve(pd.DataFrame(units), demand_mw=100))
    demand, cost = figure.axes[0].lines[0].get_data()
    assert (np.isnan(cost) == ((demand > 50) & (demand < 85))).all()
    ((low, high),) = spans(figure.axes[0].collections[0], 0)
    assert 47 < low <= 50 and 85 <= high < 88
    assert "no dispatch found" in legend(figure)


def test_a_year_is_stacked_by_day_and_keeps_its_energy():
    stamps = pd.date_range("2025-01-01", periods=8760, freq="h", tz="Europe/Berlin")
    demand = 900 + 300 * np.sin(np.arange(8760) / 3.7)
    units = pd.DataFrame({"p_min_mw": 0, "p_max_mw": np.arange(60, 80), "c1": 10, "c2": 0.01})
    result = kf.schedule(units, pd.DataFrame({"period": stamps, "demand_mw": demand}))
    figure = report.plot_schedule(result)
    top = figure.axes[0]
    assert [f"{day:%F}" for day in dates.num2date(top.get_xlim())] == ["2025-01-01", "2026-01-01"]
    outlines = [area.get_paths()[0].vertices.T for area in top.collections]
    mw_days = sum(abs(np.diff(x) @ (y[1:] + y[:-1])) / 2 for x, y in outlines)
    assert 24 * mw_days == pytest.approx(demand.sum())
    assert "demand, mean per day" in legend(figure)
    assert top.lines[1].get_ydata().max() == demand.max()
    assert_tidy(figure)


def test_consumers_are_stacked_below_zero():
    units = {"unit": ["gas", "pump"], "p_min_mw": [0, -20], "p_max_mw": [200, 0], "c1": [10, 30]}
    top = report.plot_schedule(kf.schedule(pd.DataFrame(units), [100, 150])).axes[0]
    assert spans(artist(top, "pump"), 1)[0] == pytest.approx((-20, 0))
    assert spans(artist(top, "gas"), 1)[0] == pytest.approx((0, 170))


def test_an_audited_schedule_marks_the_period_that_fails(results):
    top, bottom = report.plot_schedule(results["schedule audit"]).axes
    assert top.lines[-1].get_xdata().tolist() == [5.5]
    assert bottom.get_ylabel() == "balance error (MW)"


def test_a_sweep_has_a_line_for_each_method_and_marks_failures(results):
    figure = report.plot_sweep(results["sweep"])
    assert legend(figure) == ["exact", "lambda", "no answer"]
    demand, cost = figure.axes[0].lines[0].get_data()
    assert demand.tolist() == [900, 1000, 1200, 5000]
    assert cost[0] == pytest.approx(kf.dispatch("gaing6", demand_mw=900, ignore=["zones"]).cost)
    assert figure.axes[0].lines[-1].get_xdata().tolist() == [5000, 5000]


@pytest.mark.filterwarnings("always::UserWarning")
def test_awkward_names_draw_quietly_and_stay_apart(awkward_case, recwarn):
    result = kf.dispatch(awkward_case)
    figures = [
        *(plot(result) for plot in (report.plot_network, report.plot_outputs, report.plot_prices)),
        report.plot_b_matrix(kf.loss_formula(awkward_case, samples=3)),
        report.plot_schedule(kf.schedule(awkward_case, [170, 180], method="newton")),
    ]
    for figure in figures:
        figure.savefig(io.BytesIO(), format="png", dpi=40, bbox_inches="tight")
    assert not [warning for warning in recwarn if warning.category is UserWarning]
    assert "_hidden" in legend(figures[-1])
    for figure in figures:
        assert_tidy(figure)


def test_no_branch_passes_behind_a_bus_that_is_not_its_own(congested):
    axes = report.plot_network(congested).axes[0]
    buses = np.vstack([artist(axes, name).get_offsets() for name in ("bus", "bus with a unit")])
    for path in artist(axes, "rated").get_segments():
        along = np.linspace(path[0], path[-1], 100)
        nearest = np.linalg.norm(buses[:, None] - along, axis=2).min(axis=1)
        assert (nearest < 12).sum() == 2


def test_a_dc_line_is_drawn():
    net = triangle(triangle(), buses=(3, 4, 5))
    pp.create_dcline(net, 2, 5, 10.0, 2.0, 0.3, 1.0, 1.0)
    axes = report.plot_network(kf.dispatch(net)).axes[0]
    (drawn,) = (lines for lines in axes.collections if lines.get_label() == "DC line")
    assert len(drawn.get_segments()) == 1
