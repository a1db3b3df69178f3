"""Outputs stacked along time or along the demand, with their costs and prices."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kronflow.model.number_formats import format_money, format_quantity
from kronflow.model.table import Table
from kronflow.model.types import Bools, Floats
from kronflow.report.chart import (
    BLUE,
    GREY,
    INK,
    RED,
    SERIES,
    Chart,
    NothingToDrawError,
    draws,
    floats,
    keep_range_readable,
    name_ticks,
    new_chart,
    plain,
)
from kronflow.report.groups import Group, unit_groups
from kronflow.report.names import ElementNames

if TYPE_CHECKING:
    from kronflow.studies.audit.over_time import ScheduleAudit
    from kronflow.studies.curve import CostCurve
    from kronflow.studies.schedule.result import Schedule

_MOST_STEPS = 750
_MEAN_OVER_HOURS = {1: "hour", 6: "6 hours", 24: "day", 168: "week", 8760: "year"}


@draws("kf.cost_curve", "curve", "emission curve")
def plot_curve(result: CostCurve) -> Chart:
    """Cost, its slope and the stacked outputs against demand, with gaps where there is no dispatch.

    A trade-off is drawn against the emissions instead.
    """
    table = result.point_table
    if result.kind == "emission curve":
        return _plot_trade_off(result)
    demand_mw, cost = floats(table, "demand_mw"), floats(table, "cost")
    solved = np.isfinite(cost)
    summary = (
        f"From {result.amount(demand_mw[solved][0], spec='.5g')} to "
        f"{result.amount(demand_mw[solved][-1], spec='.5g')}, the cost goes from "
        f"{format_money(cost[solved][0])} to {format_money(cost[solved][-1])} per h. "
        f"{solved.sum()} of {len(cost)} points have a dispatch."
    )
    chart = new_chart(result.case, "cost, marginal cost and outputs by demand", summary, 6.6)
    top, middle, bottom = panels = chart.subplots(3, sharex=True, height_ratios=(1, 1, 1.3))
    lone = solved & ~np.r_[False, solved[:-1]] & ~np.r_[solved[1:], False]
    dotted = solved if len(cost) <= 100 else lone
    for axes, values in ((top, cost), (middle, floats(table, "marginal_cost"))):
        axes.plot(demand_mw, values, color=BLUE, marker="o", ms=3, markevery=dotted.tolist())
        keep_range_readable(axes)
    entries = _stack(bottom, demand_mw, result.p_mw, unit_groups(result.fleet, result.p_mw)[0])
    if not solved.all():
        style: dict[str, Any] = {"facecolor": "none", "edgecolor": GREY, "hatch": "///", "lw": 0.7}
        for axes in panels:
            across = axes.get_xaxis_transform()
            for a, b in np.flatnonzero(np.diff(np.r_[True, solved, True])).reshape(-1, 2):
                ends = demand_mw[[max(a - 1, 0), min(b, len(cost) - 1)]]
                axes.fill_between(ends, 0, 1, transform=across, **style)
        entries.append((Patch(**style), "no dispatch found"))
    top.set_ylabel("cost (per h)")
    middle.set_ylabel("marginal cost (per MWh)")
    bottom.set(xlabel="demand (MW)", ylabel="output (MW)")
    chart.align_ylabels()
    chart.legend_below(entries)
    return chart


@draws("kf.schedule, or of kf.audit on a schedule", "schedule", "schedule audit")
def plot_schedule(result: Schedule | ScheduleAudit) -> Chart:
    """The stacked outputs and the demand, with lambda below; without one, the balance error."""
    table = result.period_table
    hours, labels = floats(table, "hours"), list(table["period"])
    demand_mw = floats(table, "demand_mw")
    priced = "system_lambda" in table.columns and np.isfinite(floats(table, "system_lambda")).any()
    below = floats(table, "system_lambda" if priced else "balance_error_mw")
    summary = (
        f"Over these {hours.sum():,g} h, the demand ranges from "
        f"{result.amount(demand_mw.min(), spec='.4g')} to "
        f"{result.amount(demand_mw.max(), spec='.4g')}."
    )
    if demand_mw.min() < 0:
        summary += " It is net of the generation that is not dispatched."
    if (np.abs(floats(table, "loss_mw")) > 1e-4 * np.abs(demand_mw).max()).any():
        summary += " The stack also covers the losses."
    if (result.p_mw < -1e-6 * np.abs(demand_mw).max()).any():
        summary += " Below zero are exports, charging or flexible load."
    curtailed_mw = np.asarray(table.columns.get("curtailed_mw", 0 * hours), dtype=float)
    curtailed_mw = np.where(curtailed_mw > 1e-6 * np.abs(result.p_mw).max(), curtailed_mw, 0)
    if curtailed_mw.any():
        summary += f" The hatched {result.amount(hours @ curtailed_mw, 'MWh')} are curtailed."
    groups, by = unit_groups(result.fleet, result.p_mw)
    elapsed = np.r_[0, np.cumsum(hours)]
    starts, span = np.arange(len(table)), ""
    for length, words in _MEAN_OVER_HOURS.items():
        if len(starts) > _MOST_STEPS:
            starts = np.unique((elapsed[:-1] + 1e-6) // length, return_index=True)[1]
            span = words
    if span:
        summary += f" Steps are means per {span}; the thin line and the band show the extremes."
    chart = new_chart(result.case, f"output by {by}", summary, 5.4)
    top, bottom = chart.subplots(2, sharex=True, height_ratios=(2.4, 1))
    edges = time_axis(bottom, table)[np.r_[starts, len(table)]]

    def mean(values: Floats) -> Floats:
        return (np.add.reduceat((values.T * hours).T, starts).T / np.add.reduceat(hours, starts)).T

    steps = np.repeat(edges, 2)[1:-1]
    outputs_mw = np.repeat(mean(result.p_mw), 2, axis=0)
    entries = _stack(top, steps, outputs_mw, groups)
    if curtailed_mw.any():
        stack_mw, lost_mw = outputs_mw.clip(0).sum(axis=1), np.repeat(mean(curtailed_mw), 2)
        entries.append((_draw_curtailment(top, steps, stack_mw, lost_mw), "curtailed"))
    (line,) = top.plot(steps, np.repeat(mean(demand_mw), 2), color=INK, lw=0.9 if span else 1.4)
    entries.append((line, f"demand, mean per {span}" if span else "demand"))
    bottom.plot(steps, np.repeat(mean(below), 2), color=BLUE, lw=1 if len(starts) > 200 else 1.5)
    if not span and (prices := getattr(result, "bus_prices", None)) is not None:
        low, high = (np.repeat(pick.reduce(prices, axis=1), 2) for pick in (np.fmin, np.fmax))
        band = bottom.fill_between(steps, low, high, color=BLUE, alpha=0.2, linewidth=0)
        entries += [(bottom.lines[0], "lambda"), (band, "lowest to highest LMP")]
    if span:
        (peak,) = top.plot(steps, np.repeat(np.fmax.reduceat(demand_mw, starts), 2), c=GREY, lw=0.6)
        extremes = (np.repeat(pick.reduceat(below, starts), 2) for pick in (np.fmin, np.fmax))
        band = bottom.fill_between(steps, *extremes, color=BLUE, alpha=0.2, linewidth=0)
        entries += [(peak, "peak demand"), (band, "range within a step")]
    top.set(ylabel="output (MW)", xlim=(edges[0], edges[-1]))
    bottom.set_ylabel("price (per MWh)" if priced else "balance error (MW)")
    keep_range_readable(bottom)
    if violated := {found.period for found in result.check.violations if found.enforced} - {None}:
        at = np.add.reduceat([label in violated for label in labels], starts) > 0
        entries.append((mark_periods(top, edges, at, mec=INK, ms=7), "fails the check"))
    chart.align_ylabels()
    chart.legend_below(entries)
    return chart


@draws("kf.schedule", "schedule")
def plot_storage(result: Schedule) -> Chart:
    """Each storage unit's state of charge, and the value of one more stored MWh."""
    if not result.stores:
        raise NothingToDrawError(f"The schedule of {result.case} has no storage units.")
    largest = np.argsort(-result.level_mwh.max(axis=0), kind="stable")[: len(SERIES)]
    summary = (
        "A storage unit charges when the price is below the value of a stored MWh (lower panel), "
        "and discharges when the price is above that value."
    )
    if len(largest) < len(result.stores):
        summary += f" The {len(largest)} largest of {len(result.stores)} storage units are drawn."
    names = ElementNames(result)
    chart = new_chart(result.case, "stored energy", summary, 4.4)
    top, bottom = chart.subplots(2, sharex=True, height_ratios=(1.6, 1))
    edges, entries = time_axis(bottom, result.period_table), []
    for colour, k in zip(SERIES, largest, strict=False):
        style: dict[str, Any] = {"color": colour, "rasterized": len(edges) > 2 * _MOST_STEPS}
        style["lw"] = 1.5 if len(edges) < _MOST_STEPS else 0.4
        (line,) = top.plot(edges, result.level_mwh[:, k], **style)
        bottom.plot(np.repeat(edges, 2)[1:-1], np.repeat(result.energy_values[:, k], 2), **style)
        entries.append((line, plain(names.unit(result.stores[k]), 34)))
    top.set(ylabel="state of charge (MWh)", xlim=(edges[0], edges[-1]))
    bottom.set_ylabel("value (per MWh)")
    keep_range_readable(top, bottom)
    chart.align_ylabels()
    chart.legend_below(entries)
    return chart


def _plot_trade_off(result: CostCurve) -> Chart:
    emission_t, cost = (floats(result.point_table, name) for name in ("emission_t", "cost"))
    summary = (
        f"Cutting the emissions from {format_quantity(np.nanmax(emission_t))} "
        f"to {format_quantity(np.nanmin(emission_t))} t/h "
        f"raises the cost from {format_money(np.nanmin(cost))} "
        f"to {format_money(np.nanmax(cost))} per h."
    )
    chart = new_chart(result.case, "cost against emissions", summary, 5.0)
    top, bottom = chart.subplots(2, sharex=True)
    top.plot(emission_t, cost, color=BLUE, marker="o", ms=3)
    entries = _stack(bottom, emission_t, result.p_mw, unit_groups(result.fleet, result.p_mw)[0])
    top.set_ylabel("cost (per h)")
    bottom.set(xlabel="emissions (t per h)", ylabel="output (MW)")
    keep_range_readable(top)
    keep_range_readable(top, along="x")
    chart.align_ylabels()
    chart.legend_below(entries)
    return chart


def mark_periods(axes: Axes, edges: Floats, chosen: Bools, **style: Any) -> Line2D:
    """A cross on the upper edge of the panel, above each chosen period."""
    middles = (edges[:-1] + edges[1:])[chosen] / 2
    style |= {"color": RED, "transform": axes.get_xaxis_transform(), "clip_on": False}
    return axes.plot(middles, np.ones(len(middles)), "X", **style)[0]


def time_axis(axes: Axes, periods: Table) -> Floats:
    """Label the axis, and return the edges of the periods on it."""
    labels, elapsed_hours = list(periods["period"]), np.r_[0, np.cumsum(periods["hours"])]
    try:
        first, last = (datetime.fromisoformat(label) for label in (labels[0], labels[-1]))
    except (TypeError, ValueError):
        middles = (elapsed_hours[1:] + elapsed_hours[:-1]) / 2
        name_ticks(axes.xaxis, labels, most=24 if len(labels) <= 48 else 12, places=middles)
        lengths = np.unique(np.diff(elapsed_hours).round(9))
        each = f"{lengths[0]:g} h each" if len(lengths) == 1 else f"{elapsed_hours[-1]:g} h in all"
        axes.set_xlabel(f"period ({each})")
        return elapsed_hours
    # Time runs evenly on the first period's clock, so that a clock change leaves no fold or gap.
    locator = dates.AutoDateLocator(minticks=4, maxticks=12)
    formatter = dates.ConciseDateFormatter(locator, show_offset=False)
    formatter.formats[2] = formatter.zero_formats[2] = formatter.zero_formats[3] = "%d %b"
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    clock = first.tzname() or (
        "without clock changes" if first + timedelta(hours=elapsed_hours[-2]) != last else ""
    )
    axes.set_xlabel(f"time from {first:%Y-%m-%d %H:%M}" + (f" ({clock})" if clock else ""))
    return np.asarray(dates.date2num(first.replace(tzinfo=None)) + elapsed_hours / 24)


def _stack(axes: Axes, x: Floats, p_mw: Floats, groups: Sequence[Group]) -> list[tuple[Any, str]]:
    """Generation is stacked up from zero, and consumption down. Returns the legend's entries."""
    edge: dict[str, Any] = {"edgecolor": "white", "linewidth": 0.4 if len(x) < 400 else 0}
    for side in (np.maximum, np.minimum):
        top = np.zeros(len(x))
        for group in groups:
            layer = side(p_mw[:, group.units], 0).sum(axis=1)
            if np.nan_to_num(layer).any():
                area = axes.fill_between(x, top, top + layer, facecolor=group.colour, **edge)
                area.set(label=plain(group.name, 34), rasterized=len(x) > 2 * _MOST_STEPS)
                area.sticky_edges.y.append(0)
            top = top + layer
    return [(Patch(facecolor=group.colour, **edge), plain(group.name, 34)) for group in groups]


def _draw_curtailment(axes: Axes, x: Floats, output_mw: Floats, curtailed_mw: Floats) -> Any:
    """On top of the stack, where the output would have been."""
    style: dict[str, Any] = {"facecolor": "#fbe3d0", "edgecolor": RED, "hatch": "////", "lw": 0}
    return axes.fill_between(x, output_mw, output_mw + curtailed_mw, label="curtailed", **style)
