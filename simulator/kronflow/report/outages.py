"""The outages that stress a network most, and those that bind an N-1 secure dispatch."""

from __future__ import annotations

import statistics
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from kronflow.model.errors import name_some
from kronflow.model.number_formats import counted, format_money, format_price
from kronflow.model.result import Result
from kronflow.model.table import Table
from kronflow.report.chart import (
    BLUE,
    INK,
    PALE,
    PURPLE,
    RED,
    Chart,
    NothingToDrawError,
    draws,
    floats,
    keep_range_readable,
    name_ticks,
    new_chart,
    plain,
)
from kronflow.report.names import ElementNames

if TYPE_CHECKING:
    from kronflow.studies.contingencies.result import Contingencies

_MOST_OUTAGES = 20
_MOST_WITHOUT_FLOW = 6
_PER = {"%": (1, "1 %"), "pu": (0.01, "0.01 pu")}
"""By the unit of a limit: the step for which its shadow price is shown, if not 1 of that unit."""


@draws("kf.contingencies, or of kf.dispatch with secure", "contingencies", "dispatch")
def plot_outages(result: Contingencies | Result) -> Chart:
    """The loadings and voltages after the worst outages; if secure, the limits that bind."""
    if isinstance(result, Result):
        return _binding_outages(result)
    from kronflow.studies.contingencies.result import worst_row_of_each_outage  # It loads scipy.

    table, names = worst_row_of_each_outage(result.outage_table), ElementNames(result)
    unsolved = np.flatnonzero(np.array(table["status"]) == "no_flow")
    solved = np.flatnonzero(np.isfinite(floats(table, "min_vm_pu")))
    if not len(solved):
        raise NothingToDrawError(f"No outage of {result.case} has a power flow to draw.")
    outages = list(map(names.outage, table["outage"], table["kind"]))
    drawn = np.r_[unsolved[:_MOST_WITHOUT_FLOW], solved][:_MOST_OUTAGES]
    worst = table.take(drawn)
    summary = (
        f"The worst {len(worst)} of {counted(len(table), 'outage')}, "
        "each with the branch that it loads most."
    )
    if len(unsolved):
        lost = name_some((outages[row] for row in unsolved), _MOST_WITHOUT_FLOW)
        summary += f" No power flow solution was found after the loss of {lost}."
    chart = new_chart(result.case, "the worst outages", summary, 1.5 + 0.19 * len(worst))
    left, right = chart.subplots(1, 2, sharey=True, width_ratios=(1.2, 1))
    entries = _draw_loadings(left, worst)
    rows = np.arange(len(worst))
    right.hlines(rows, floats(worst, "min_vm_pu"), floats(worst, "max_vm_pu"), color=BLUE, lw=3)
    base = right.axvspan(result.intact["min_vm_pu"], result.intact["max_vm_pu"], fc=PALE, zorder=0)
    for limit in _voltage_limits(result):
        right.axvline(limit, color=INK, linewidth=0.9, linestyle="--")
    right.use_sticky_edges = False
    labels = [
        _short(outages[row]) + ("" if branch is None else f" → {_short(names.branch(branch))}")
        for row, branch in zip(drawn.tolist(), worst["worst_branch"], strict=True)
    ]
    name_ticks(left.yaxis, labels, letters=48)
    left.set(xlabel="loading (% of emergency limit)", ylabel="outage → most loaded branch")
    left.set_ylim(len(worst) - 0.4, -0.6)
    right.set_xlabel("voltage range (pu)")
    for axes in (left, right):
        axes.grid(False, axis="y")
        axes.locator_params(axis="x", nbins=4)
    keep_range_readable(right, along="x")
    chart.legend_below([*entries, (left.lines[0], "limit"), (base, "base case voltages")])
    return chart


def _short(name: str) -> str:
    """Shortened for a label of two names, which is escaped later."""
    return plain(name).replace(r"\$", "$")


def _draw_loadings(axes: Axes, outages: Table) -> list[tuple[Any, str]]:
    rows, percent = np.arange(len(outages)), floats(outages, "emergency_loading_percent")
    entries: list[tuple[Any, str]] = []
    style: Any
    for name, chosen, style in (
        ("within its limit", percent <= 100.001, {"color": BLUE}),
        ("overloaded", percent > 100.001, {"color": RED, "hatch": "///", "edgecolor": "white"}),
    ):
        if chosen.any():
            entries.append((axes.barh(rows[chosen], percent[chosen], 0.65, **style), name))
    axes.axvline(100, color=INK, linewidth=0.9, linestyle="--")
    axes.set_xlim(left=0)
    beside = axes.get_yaxis_transform()
    for row in np.flatnonzero(np.array(outages["status"]) == "no_flow").tolist():
        axes.text(0.02, row, "no power flow", color=RED, va="center", transform=beside)
    return entries


def _voltage_limits(result: Contingencies) -> list[float]:
    """The range after an outage if one was given, or else the limits that most buses have."""
    if result.emergency_vm is not None:
        return list(result.emergency_vm)
    limits = (floats(result.bus_table, column) for column in ("vm_min_pu", "vm_max_pu"))
    plausible = (values[(values > 0.5) & (values < 1.5)].tolist() for values in limits)
    return [statistics.mode(values) for values in plausible if values]


def _binding_outages(result: Result) -> Chart:
    if result.security is None or not len(table := result.security.binding_table):
        raise NothingToDrawError(f"No outage binds the dispatch of {result.case}.")
    steps = [_PER.get(unit, (1, unit)) for unit in table["limit_unit"]]
    savings = floats(table, "shadow_price") * [size for size, _ in steps]
    order, names = np.argsort(-savings, kind="stable")[:_MOST_OUTAGES], ElementNames(result)
    summary = (
        f"N-1 security costs {format_money(result.security.premium)} per h. Each bar is a limit "
        "that binds after an outage, with what would be saved if that limit were relaxed."
    )
    chart = new_chart(
        result.case, "limits that bind after an outage", summary, 1.1 + 0.3 * len(order)
    )
    axes, labels = chart.subplots(), []
    axes.barh(np.arange(len(order)), savings[order], 0.6, color=PURPLE)
    for place, row in enumerate(order.tolist()):
        branch, outage = table["branch"][row], names.outage(table["outage"][row])
        limited = f"bus {names.bus(table['bus'][row])}" if branch is None else names.branch(branch)
        labels.append(f"{_short(limited)} if {_short(outage)} is lost")
        words = f"{format_price(savings[row])} per {steps[row][1]}"
        axes.text(1.015, place, words, transform=axes.get_yaxis_transform(), va="center", size=8)
    name_ticks(axes.yaxis, labels, letters=60)
    axes.set(xlabel="shadow price (per h)", ylim=(len(order) - 0.4, -0.6))
    axes.grid(False, axis="y")
    return chart
