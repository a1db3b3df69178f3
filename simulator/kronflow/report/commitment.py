"""Who runs when, in a unit commitment."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch

from kronflow.report.chart import (
    BLUE,
    GREY,
    INK,
    MOST_VECTOR_MARKS,
    ORANGE,
    Chart,
    NothingToDrawError,
    draws,
    name_ticks,
    new_chart,
)
from kronflow.report.names import names_of
from kronflow.report.series import time_axis

if TYPE_CHECKING:
    from kronflow.studies.schedule.result import Schedule

_MOST_ROWS = 50
_SHADES = LinearSegmentedColormap.from_list("loading", ["#bcd9ec", BLUE, "#00344f"])


@draws("kf.schedule with commit=True", "schedule")
def plot_commitment(result: Schedule) -> Chart:
    """Each unit's periods on, shaded by its output. The units that run longest are at the bottom.

    Of a large fleet, only the units that start or stop are drawn.
    """
    if result.committed is None:
        raise NothingToDrawError(f"The schedule of {result.case} has no unit commitment.")
    on, table = result.committed.on, result.committed.unit_table
    starts = on & ~np.vstack([result.fleet.initial_status()[0] != 0, on[:-1]])
    counts, switches = on.sum(axis=1), starts.any(axis=0) | (on != on[0]).any(axis=0)
    summary = (
        f"Between {counts.min()} and {counts.max()} of {on.shape[1]} units are on, "
        f"with {starts.sum()} starts."
    )
    units = np.lexsort((-np.asarray(table["energy_mwh"]), -np.asarray(table["hours_on"])))
    if len(units) > _MOST_ROWS and switches.any():
        units = units[switches[units]]
        summary += (
            f" Not drawn are {np.sum(on.all(axis=0) & ~switches)} that are always on, and "
            f"{(~on.any(axis=0)).sum()} that never are."
        )
    height = 1.9 + 0.15 * np.clip(len(units), 4, _MOST_ROWS)
    chart = new_chart(result.case, "unit commitment", summary, float(height))
    axes = chart.subplots()
    edges = time_axis(axes, result.period_table)
    fleet, p_mw = result.fleet, np.abs(result.p_mw)
    size_mw = np.maximum(np.where(fleet.p_max_mw < 1e8, fleet.p_max_mw, 0), p_mw.max(axis=0))
    percent = np.where(on, 100 * p_mw / np.maximum(size_mw, 1e-9), np.nan)[:, units].T
    is_dense, rows = percent.size > MOST_VECTOR_MARKS, np.arange(len(units) + 1) - 0.5
    mesh = axes.pcolormesh(edges, rows, percent, cmap=_SHADES, vmin=0, vmax=100, rasterized=True)
    if not is_dense:
        axes.hlines(rows, edges[0], edges[-1], color="white", linewidth=1.5)
    t, row = np.nonzero(starts[:, units])
    (marks,) = axes.plot(edges[t], row, ">", color=ORANGE, mec=INK, mew=0.4, clip_on=False)
    marks.set_markersize(2.5 if len(units) > _MOST_ROWS else 5)
    names = names_of(table)
    name_ticks(axes.yaxis, [names[unit] for unit in units], most=_MOST_ROWS)
    axes.set(ylabel="unit", xlim=(edges[0], edges[-1]), ylim=(rows[0], rows[-1]))
    axes.grid(visible=False)
    chart.colorbar(mesh, ax=axes, label="output (% of maximum)", aspect=30)
    chart.legend_below([(marks, "start"), (Patch(facecolor="white", edgecolor=GREY), "off")])
    return chart
