"""How a method settled, round by round."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from kronflow.model.result import Result
from kronflow.model.table import Table
from kronflow.report.chart import (
    BLUE,
    ORANGE,
    Chart,
    NothingToDrawError,
    draws,
    floats,
    keep_range_readable,
    new_chart,
    scale_with_zero,
)
from kronflow.report.tables import heading

if TYPE_CHECKING:
    from kronflow.studies.schedule_result import Schedule


@draws("kf.dispatch or kf.schedule", "Result", "Schedule")
def plot_convergence(result: Result | Schedule) -> Chart:
    """Cost, mismatch, lambda and loss in each round."""
    if len({(f"{entry.cost:.12g}", entry.lower_bound) for entry in result.history}) < 2:
        raise NothingToDrawError(
            f"{result.method} solved {result.case} at once, so there are no rounds to draw."
        )
    table = Table.from_records([vars(entry) for entry in result.history])
    rounds, mismatch_mw = np.arange(1, len(table) + 1), np.abs(floats(table, "mismatch_mw"))
    summary = (
        f"{result.method} took {len(rounds)} rounds. The mismatch, which is generation less demand "
        f"and loss, went from {mismatch_mw[0]:.3g} to {mismatch_mw[-1]:.2g} MW in size."
    )
    chart = new_chart(result.case, "convergence by round", summary, 4.0)
    (cost, mismatch), (price, loss) = chart.subplots(2, 2, sharex=True)
    style: dict[str, Any] = {"color": BLUE, "marker": "o" if len(rounds) <= 40 else ""}
    if np.isfinite(bound := floats(table, "lower_bound")).any():
        (below,) = cost.plot(rounds, bound, **style | {"color": ORANGE, "ls": "--", "mfc": "w"})
        chart.legend_below([(below, "lower bound on the cost")])
    one_period = isinstance(result, Result)
    mean = "" if one_period else "mean "
    for axes, column, label in (
        (cost, "cost", heading("cost", over_time=not one_period)),
        (price, "system_lambda", f"{mean}lambda (per MWh)"),
        (loss, "loss_mw", f"{mean}loss (MW)"),
    ):
        axes.plot(rounds, floats(table, column), **style)
        axes.set_ylabel(label)
        keep_range_readable(axes)
    mismatch.plot(rounds, mismatch_mw, **style)
    mismatch.set_ylabel("size of mismatch (MW)")
    scale_with_zero(mismatch.yaxis, mismatch_mw, 1e-9)
    for axes in (price, loss):
        axes.set_xlabel("round")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    chart.align_ylabels()
    return chart
