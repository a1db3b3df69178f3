"""How a method converged, iteration by iteration."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from kronflow.model.number_formats import format_number
from kronflow.model.result import Result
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


@draws("kf.dispatch", "dispatch")
def plot_convergence(result: Result) -> Chart:
    """Cost, mismatch, lambda and loss in each iteration."""
    if len({(f"{entry.cost:.12g}", entry.lower_bound) for entry in result.history}) < 2:
        raise NothingToDrawError(
            f"{result.method} solved {result.case} at once, so there are no iterations to draw."
        )
    table = result.tables()["rounds"]
    rounds, mismatch_mw = floats(table, "round"), np.abs(floats(table, "mismatch_mw"))
    summary = (
        f"Method {result.method} took {len(rounds)} iterations. The mismatch (generation less "
        f"demand and losses) ended at {format_number(mismatch_mw[-1], '.2g')} MW."
    )
    if result.emission_cost:
        summary += " The cost here includes the priced emissions."
    chart = new_chart(result.case, "convergence of the solver", summary, 4.0)
    (cost, mismatch), (price, loss) = chart.subplots(2, 2, sharex=True)
    style: dict[str, Any] = {"color": BLUE, "marker": "o" if len(rounds) <= 40 else ""}
    if np.isfinite(bound := floats(table, "lower_bound")).any():
        (below,) = cost.plot(rounds, bound, **style | {"color": ORANGE, "ls": "--", "mfc": "w"})
        chart.legend_below([(below, "lower bound on the cost")])
    for axes, column, label in (
        (cost, "cost", "cost (per h)"),
        (price, "system_lambda", "lambda (per MWh)"),
        (loss, "loss_mw", "loss (MW)"),
    ):
        axes.plot(rounds, floats(table, column), **style)
        axes.set_ylabel(label)
        keep_range_readable(axes)
    mismatch.plot(rounds, mismatch_mw, **style)
    mismatch.set_ylabel("size of mismatch (MW)")
    scale_with_zero(mismatch.yaxis, mismatch_mw, 1e-9)
    for axes in (price, loss):
        axes.set_xlabel("iteration")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    chart.align_ylabels()
    return chart
