"""Voltages against their limits, and the outages that press hardest on a network."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kronflow.model.result import Result
from kronflow.report.chart import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALE,
    RED,
    Chart,
    NothingToDrawError,
    draws,
    floats,
    keep_range_readable,
    name_ticks,
    new_chart,
    ranked_buses,
    ranked_ticks,
)
from kronflow.report.series import mark_periods, time_axis

if TYPE_CHECKING:
    from kronflow.studies.contingencies import Contingencies
    from kronflow.studies.schedule.result import Schedule

_MOST_OUTAGES = 20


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
    broken = (vm_pu < low - 1e-6) | (vm_pu > high + 1e-6)
    binding = (floats(table, "vm_shadow_price")[order] > 0) & ~broken
    summary = (
        f"Supplied buses from {vm_pu[0]:.4f} to {vm_pu[-1]:.4f} pu. Outside their limits: "
        f"{broken.sum()}; at a limit or fixed set-point that binds: {binding.sum()}."
    )
    chart = new_chart(result.case, "voltage profile", summary, 3.6)
    axes, places, entries = chart.subplots(), np.arange(len(order)), []
    few = len(order) <= 150
    style: Any
    for name, chosen, style in (
        ("voltage", ~broken & ~binding, {"marker": "o", "color": BLUE, "mew": 0}),
        ("binds", binding, {"marker": "D", "color": ORANGE, "mec": INK, "mew": 0.5 * few}),
        ("outside its limits", broken, {"marker": "X", "color": RED, "mew": 0}),
    ):
        if chosen.any():
            (line,) = axes.plot(places[chosen], vm_pu[chosen], ls="", label=name, **style)
            line.set(ms=6 if len(order) <= 60 else 3, rasterized=not few)
            entries.append((line, name))
    if np.isfinite([low, high]).any():
        edge: dict[str, Any] = {"ls": "", "marker": "_", "color": GREY, "rasterized": not few}
        lines = axes.plot(
            places, np.c_[low, high], **edge, ms=min(440 / len(order) + 1, 30), zorder=1
        )
        entries.append((lines[0], "limits"))
    axes.set_ylabel("voltage (pu)")
    axes.grid(False, axis="x")
    ranked_ticks(axes, names, "voltage")
    keep_range_readable(axes)
    chart.legend_below(entries)
    return chart


def _over_time(result: Schedule) -> Chart:
    table = result.period_table
    low, high, loading, broken = (
        floats(table, name)
        for name in ("min_vm_pu", "max_vm_pu", "highest_loading_percent", "broken_limits")
    )
    summary = (
        f"Voltages run from {low.min():.4f} to {high.max():.4f} pu. Periods that break a limit: "
        f"{(broken > 0).sum():,} of {len(table):,}."
    )
    chart = new_chart(result.case, "voltages and loading by period", summary, 4.4)
    top, bottom = chart.subplots(2, sharex=True)
    edges = time_axis(bottom, table)
    steps, many = np.repeat(edges, 2)[1:-1], len(table) > 750
    band = top.fill_between(steps, np.repeat(low, 2), np.repeat(high, 2), fc=PALE, ec=BLUE)
    band.set(rasterized=many, linewidth=0.3 if many else 1.2)
    bottom.plot(steps, np.repeat(loading, 2), color=BLUE, lw=0.3 if many else 1.5, rasterized=many)
    entries: list[tuple[Any, str]] = [(band, "lowest to highest voltage")]
    if broken.any():
        marks = mark_periods(top, edges, broken > 0, mew=0, ms=6, rasterized=many)
        entries.append((marks, "breaks a limit"))
    top.set(ylabel="voltage (pu)", xlim=(edges[0], edges[-1]))
    bottom.set_ylabel("highest loading (%)")
    keep_range_readable(top, bottom)
    chart.align_ylabels()
    chart.legend_below(entries)
    return chart


@draws("kf.contingencies, or of kf.dispatch with secure", "contingencies", "dispatch")
def plot_outages(result: Contingencies | Result) -> Chart:
    """The worst outages' loadings and voltages; if secure, the prices of those that bind."""
    if isinstance(result, Result):
        return _binding_outages(result)
    table = result.outage_table
    solved = np.flatnonzero(np.isfinite(floats(table, "min_vm_pu")))
    if not len(solved):
        raise NothingToDrawError(f"No outage of {result.case} leaves a whole network to draw.")
    worst, counts = table.take(solved[:_MOST_OUTAGES]), result.counts
    summary = (
        f"The worst {len(worst)} of {len(solved):,} outages that have a power flow. Not drawn: "
        f"{counts['split']:,} that split the network, and {counts['no_flow']:,} with no power flow."
    )
    chart = new_chart(result.case, "the worst outages", summary, 1.5 + 0.19 * len(worst))
    left, right = chart.subplots(1, 2, sharey=True)
    rows, percent = np.arange(len(worst)), floats(worst, "emergency_loading_percent")
    entries: list[tuple[Any, str]] = []
    for name, chosen, style in (
        ("within its limit", percent <= 100.001, {"color": BLUE}),
        ("overloaded", percent > 100.001, {"color": RED, "hatch": "///", "edgecolor": "white"}),
    ):
        if chosen.any():
            entries.append((left.barh(rows[chosen], percent[chosen], 0.65, **style), name))
    left.axvline(100, color=INK, linewidth=0.9)
    right.hlines(rows, floats(worst, "min_vm_pu"), floats(worst, "max_vm_pu"), color=BLUE, lw=3)
    intact = right.axvspan(
        result.intact["min_vm_pu"], result.intact["max_vm_pu"], fc=PALE, zorder=0
    )
    right.use_sticky_edges = False
    labels = zip(worst["kind"], worst["outage"], worst["worst_branch"], strict=True)
    names = [
        f"{'unit ' * (kind == 'unit')}{a}" + f" → {b}" * (b is not None) for kind, a, b in labels
    ]
    name_ticks(left.yaxis, names, letters=30)
    left.set(xlabel="loading (% of the limit after an outage)", ylabel="outage → branch")
    left.set_ylim(len(worst) - 0.4, -0.6)
    right.set_xlabel("lowest to highest voltage (pu)")
    for axes in (left, right):
        axes.grid(False, axis="y")
    keep_range_readable(right, along="x")
    chart.legend_below([*entries, (intact, "voltages before")])
    return chart


def _binding_outages(result: Result) -> Chart:
    if result.security is None or not len(table := result.security.binding_table):
        raise NothingToDrawError(f"No outage binds the dispatch of {result.case}.")
    table = table.take(np.argsort(-floats(table, "shadow_price"), kind="stable")[:_MOST_OUTAGES])
    summary = (
        f"Security costs {result.security.premium:z.6g} per h. Each bar is what one more unit of "
        "that branch's limit after that outage would save."
    )
    chart = new_chart(result.case, "the outages that bind", summary, 1.3 + 0.24 * len(table))
    axes = chart.subplots()
    axes.barh(np.arange(len(table)), floats(table, "shadow_price"), 0.6, color=ORANGE)
    pairs = zip(table["outage"], table["branch"], table["limit_unit"], strict=True)
    name_ticks(axes.yaxis, [f"{a} → {b} ({measure})" for a, b, measure in pairs], letters=34)
    axes.set(xlabel="shadow price (per h and unit of the limit)", ylabel="outage → branch")
    axes.set_ylim(len(table) - 0.4, -0.6)
    axes.grid(False, axis="y")
    return chart
