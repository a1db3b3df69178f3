"""Bus voltages and branch loadings against their limits."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from kronflow.model.limit_digits import LimitDigits
from kronflow.model.number_formats import counted
from kronflow.model.result import Result
from kronflow.model.types import Floats
from kronflow.report.chart import (
    BLUE,
    INK,
    ORANGE,
    PALE,
    PURPLE,
    RED,
    Chart,
    NothingToDrawError,
    draws,
    floats,
    keep_range_readable,
    new_chart,
    ranked_buses,
    ranked_ticks,
)
from kronflow.report.names import ElementNames
from kronflow.report.series import mark_periods, time_axis

if TYPE_CHECKING:
    from kronflow.studies.schedule.result import Schedule

_MOST_LIMIT_LINES = 3


@draws("kf.dispatch or kf.schedule", "dispatch", "schedule")
def plot_voltages(result: Result | Schedule) -> Chart:
    """Each bus's voltage within its limits; of a schedule, the extremes of each period."""
    if result.check.extremes is None:
        raise NothingToDrawError(f"{result.case} has no network, so it has no voltages to draw.")
    if not isinstance(result, Result):
        return _over_time(result)
    table = result.bus_table
    order, names = ranked_buses(table, "vm_pu")
    vm_pu, low, high = (floats(table, name)[order] for name in ("vm_pu", "vm_min_pu", "vm_max_pu"))
    violated = (vm_pu < low - 1e-6) | (vm_pu > high + 1e-6)
    binding = (floats(table, "vm_shadow_price")[order] > 0) & ~violated
    digits = LimitDigits(result)
    summary = f"Voltages range from {digits.voltage_range(vm_pu[0], vm_pu[-1])}. "
    if not np.isfinite([low, high]).any():
        summary += "The case sets no voltage limits."
    elif violated.any():
        summary += f"A voltage limit is violated at {counted(violated.sum(), 'bus', 'buses')}."
    else:
        summary += "Every bus is within its limits."
    if binding.any():
        summary += f" A limit or a set-point binds at {counted(binding.sum(), 'bus', 'buses')}."
    chart = new_chart(result.case, "voltage profile", summary, 3.6)
    axes, places = chart.subplots(), np.arange(len(order))
    entries: list[tuple[Any, str]] = []
    few = len(order) <= 150
    style: Any
    for name, chosen, style in (
        ("voltage", ~violated & ~binding, {"marker": "o", "color": BLUE, "mew": 0}),
        ("limit binds", binding, {"marker": "D", "color": ORANGE, "mec": INK, "mew": 0.5 * few}),
        ("outside its limits", violated, {"marker": "X", "color": RED, "mew": 0}),
    ):
        if chosen.any():
            (line,) = axes.plot(places[chosen], vm_pu[chosen], ls="", label=name, **style)
            line.set(ms=6 if len(order) <= 60 else 3, rasterized=not few)
            entries.append((line, name))
    if np.isfinite([low, high]).any():
        edge: dict[str, Any] = {"ls": "", "marker": "_", "color": RED, "rasterized": not few}
        axes.plot(places, np.c_[low, high], **edge, ms=min(440 / len(order) + 1, 30), zorder=1)
        entries.append((Line2D([], [], color=RED, linewidth=1), "limits"))
    if (security := result.security) and np.isfinite(security.min_vm_pu):
        span = digits.voltage_range(security.min_vm_pu, security.max_vm_pu)
        chart.summary += f" After an outage, they range from {span}."
        after = axes.axhspan(security.min_vm_pu, security.max_vm_pu, fc="#eef1f4", zorder=0)
        entries.append((after, "range after any secured outage"))
        lines = [
            axes.axhline(pu, color=PURPLE, ls="--", lw=1) for pu in security.emergency_vm or ()
        ]
        entries += [(line, "limits after an outage") for line in lines[:1]]
        axes.use_sticky_edges = False
    axes.set_ylabel("voltage (pu)")
    axes.grid(False, axis="x")
    ranked_ticks(axes, names, "voltage")
    keep_range_readable(axes)
    chart.legend_below(entries)
    return chart


def _over_time(result: Schedule) -> Chart:
    table = result.period_table
    low, high, loading, violated = (
        floats(table, name)
        for name in ("min_vm_pu", "max_vm_pu", "highest_loading_percent", "broken_limits")
    )
    digits = LimitDigits(result)
    summary = f"Voltages range from {digits.voltage_range(low.min(), high.max())}."
    if result.loading_percent is not None and np.isfinite(loading).any():
        peaks = np.fmax.reduce(result.loading_percent)
        branch = ElementNames(result).branch(result.branch_labels[np.nanargmax(peaks)])
        summary += f" The most loaded branch is {branch}, at {digits.loading(np.nanmax(peaks))}."
    count = f"{(violated > 0).sum():,} of the {len(table):,} periods"
    summary += f" A limit is violated in {count}." if violated.any() else " No limit is violated."
    chart = new_chart(result.case, "voltages and branch loading by period", summary, 4.4)
    top, bottom = chart.subplots(2, sharex=True)
    edges = time_axis(bottom, table)
    steps, many = np.repeat(edges, 2)[1:-1], len(table) > 750
    width = 0.3 if many else 0.8 if len(table) > 200 else 1.3
    band = top.fill_between(steps, np.repeat(low, 2), np.repeat(high, 2), fc=PALE, ec=BLUE)
    band.set(rasterized=many, linewidth=width)
    bottom.plot(steps, np.repeat(loading, 2), color=BLUE, lw=width, rasterized=many)
    entries: list[tuple[Any, str]] = [(band, "lowest to highest voltage")]
    limits = [
        *_draw_limits(top, floats(result.bus_table, "vm_min_pu"), "voltage limit"),
        *_draw_limits(top, floats(result.bus_table, "vm_max_pu"), "voltage limit"),
        *_draw_limits(bottom, floats(result.branch_table, "limit_percent"), "loading limit"),
    ]
    entries += [(line, "limits") for line in limits[:1]]
    if len(top.lines) > 2:
        chart.summary += " Not all buses have the same voltage limits."
    if violated.any():
        marks = mark_periods(top, edges, violated > 0, mew=0, ms=6, rasterized=many)
        entries.append((marks, "a limit is violated"))
    top.set(ylabel="voltage (pu)", xlim=(edges[0], edges[-1]))
    bottom.set_ylabel("highest loading (%)")
    keep_range_readable(top, bottom)
    chart.align_ylabels()
    chart.legend_below(entries)
    return chart


def _draw_limits(axes: Axes, limits: Floats, label: str) -> list[Line2D]:
    """A line for each of the most common values, but not for one that stands for "no limit"."""
    is_real = (limits > 0.5) & (limits < (1.5 if label == "voltage limit" else 500))
    common = Counter(limits[is_real].round(6).tolist()).most_common(_MOST_LIMIT_LINES)
    return [axes.axhline(value, color=RED, ls="--", lw=1, label=label) for value, _ in common]
