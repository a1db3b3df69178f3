"""How much each fuel or kind of unit produces."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kronflow.model.result import Result
from kronflow.report.chart import (
    GREY,
    Chart,
    NothingToDrawError,
    draws,
    floats,
    name_ticks,
    new_chart,
)
from kronflow.report.groups import unit_groups

if TYPE_CHECKING:
    from kronflow.studies.schedule.result import Schedule


@draws("kf.dispatch or kf.schedule", "dispatch", "schedule")
def plot_generation(result: Result | Schedule) -> Chart:
    """A bar for each fuel or kind of unit. Exports and charging are drawn to the left of zero."""
    if isinstance(result, Result):
        p_mw, hours, measure = floats(result.unit_table, "p_mw")[None], np.ones(1), "MW"
    else:
        p_mw, hours, measure = result.p_mw, floats(result.period_table, "hours"), "MWh"
    groups, by = unit_groups(result.fleet, p_mw)
    if by == "unit" or len(groups) < 2:
        raise NothingToDrawError(
            f"{result.case} has too few units or kinds to group. "
            "plot_outputs and plot_schedule draw them one by one."
        )
    given, taken = (
        np.array([hours @ side(p_mw[:, group.units], 0).sum(axis=1) for group in groups])
        for side in (np.maximum, np.minimum)
    )
    shares, order = given / max(given.sum(), 1e-12), np.argsort(-given, kind="stable")
    summary = (
        f"The units supply {result.amount(given.sum(), measure)} in all. The largest share, "
        f"{shares.max():.0%}, is from {groups[order[0]].name}."
    )
    if taken.sum() < -1e-6 * given.sum():
        summary += " Bars to the left of zero are exports, charging or flexible load."
    chart = new_chart(result.case, f"supply by {by}", summary, 1.1 + 0.27 * len(groups))
    axes, rows = chart.subplots(), np.arange(len(groups))
    for amounts in (given, taken):
        axes.barh(rows, amounts[order], 0.7, color=[groups[k].colour for k in order])
    for row, k in enumerate(order.tolist()):
        words = f"{result.amount(given[k], measure, '.4g')} ({shares[k]:.1%})"
        if taken[k] < -1e-6 * given.sum():
            words += f"; takes {result.amount(-taken[k], measure, '.4g')}"
        axes.text(1.015, row, words, transform=axes.get_yaxis_transform(), va="center", size=8)
    name_ticks(axes.yaxis, [groups[k].name for k in order], letters=34)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel=f"{'output' if measure == 'MW' else 'energy'} ({measure})")
    axes.set_ylim(len(groups) - 0.5, -0.5)
    axes.grid(False, axis="y")
    return chart
