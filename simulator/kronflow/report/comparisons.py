"""Many runs side by side: the methods of a comparison, or the runs of a sweep."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from kronflow.model.number_formats import format_number
from kronflow.model.table import Table
from kronflow.model.types import Floats
from kronflow.report.chart import (
    BLUE,
    GREY,
    INK,
    MARKERS,
    MOST_VECTOR_MARKS,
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
    scale_with_zero,
)
from kronflow.report.headings import heading
from kronflow.report.tables import is_over_time

if TYPE_CHECKING:
    from kronflow.studies.compare import Comparison
    from kronflow.studies.scenarios.result import ScenarioResult

_SWEEP_FIGURES = (
    *("rms_percent", "max_percent", "cost", "premium", "unsupplied_mw", "seconds"),
    *("loss_mw", "loss_mwh"),
    *("min_penalty_factor", "max_penalty_factor", "min_demand_mw", "max_demand_mw"),
    *("system_lambda", "rounds", "outages_violations"),
)
_MOST_NAMED_RUNS = 60


@draws("kf.compare", "comparison")
def plot_comparison(result: Comparison) -> Chart:
    """Each method's distance from the best cost, its balance error and its time."""
    table = result.table
    answered = np.isfinite(floats(table, "cost"))
    if not answered.any():
        raise NothingToDrawError(f"No method gave an answer for {result.case}; see their reasons.")
    summary = (
        f"{answered.sum()} of {len(table)} methods gave an answer. The gap is to the cheapest one "
        "that balances and meets the branch limits. A method can undercut it only if it does not."
    )
    chart = new_chart(result.case, "methods compared", summary, 1.2 + 0.32 * len(table))
    gap, balance, seconds = chart.subplots(1, 3, sharey=True)
    rows = np.flatnonzero(answered).tolist()
    for axes, column, label, spec in (
        (gap, "gap_percent", "gap to the best cost (%)", ".3g"),
        (balance, "balance_error_mw", "size of balance error (MW)", ".2g"),
        (seconds, "seconds", "time (s)", ".2g"),
    ):
        values = floats(table, column)[rows]
        values = np.abs(values) if axes is balance else values.round(6)
        axes.barh(rows, np.nan_to_num(values), height=0.55, color=BLUE)
        words = ["-" if np.isnan(value) else format_number(value, spec) for value in values]
        for row, value, text in zip(rows, np.fmax(values, 0), words, strict=True):
            axes.annotate(text, (value, row), (4, 0), textcoords="offset points", va="center")
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.set_xlabel(label)
        axes.grid(False, axis="y")
        axes.spines["left"].set_visible(False)
        axes.tick_params(axis="y", length=0)
        if axes is balance:
            scale_with_zero(axes.xaxis, 100 * np.nan_to_num(values), 1e-9)
        else:
            low, high = np.nanmin([0, *values]), np.nanmax([0, *values])
            axes.set_xlim(low, high + 0.5 * ((high - low) or 1e-3))
            axes.locator_params(axis="x", nbins=3)
            axes.xaxis.set_major_formatter("{x:g}")
    for row in np.flatnonzero(~answered).tolist():
        words = table["status"][row].replace("_", " ")
        place = gap.get_yaxis_transform()
        gap.text(0.03, row, words, color=GREY, style="italic", va="center", transform=place)
    gap.set(ylabel="method", ylim=(len(table) - 0.5, -0.5))
    name_ticks(gap.yaxis, list(table["method"]))
    return chart


@draws("kf.run", "scenario")
def plot_sweep(result: ScenarioResult) -> Chart:
    """The main figures of each run, against the swept number if there is one, or else by run."""
    from kronflow.studies.scenarios.result import FAILURES

    table = result.ranked
    known = [name for name in _SWEEP_FIGURES if name in table.columns]
    known = [name for name in known if np.nan_to_num(floats(table, name)).any()]
    if len(table) < 2 or not known:
        raise NothingToDrawError(
            f"{result.name} is no sweep with answers. Draw one run from its `results` instead."
        )
    failed = np.array([status in FAILURES for status in table["status"]])
    swept = [name for name in result.swept if len(set(map(str, table[name]))) > 1]
    along, groups = _grouped(table, swept)
    if along is None and swept == ["draw"] and "demand_mw" in table.columns and not failed.any():
        along = "demand_mw"
    if "outage" in swept and len(swept) == 1:
        table = table.take(range(min(len(table), _MOST_NAMED_RUNS)))
        failed = failed[: len(table)]
    by_name = along is None and len(table) <= _MOST_NAMED_RUNS
    moving = [name for name in known if _varies(floats(table, name), groups)] or known
    shown = sorted(moving, key=lambda name: f"printed_{name}" not in table.columns)
    shown = shown[: 2 if by_name else 3]
    labels = [heading(column, over_time=is_over_time(result)) for column in shown]
    summary = (
        f"For each run{' of the worst' * (len(table) < len(result.table))}: {', '.join(labels)}. "
        f"{(~failed).sum()} of {len(table)} runs have an answer."
    )
    height = 1.5 + 0.17 * len(table) if by_name else 1.6 + 1.35 * len(shown)
    chart = new_chart(result.name, "the runs of the sweep", summary, height)
    shape = (1, len(shown)) if by_name else (len(shown), 1)
    panels = chart.subplots(*shape, sharex=not by_name, sharey=by_name, squeeze=False).ravel()
    x = np.arange(len(table), dtype=float) if by_name else floats(table, along or "run")
    entries: dict[str, Any] = {}
    for axes, column, label in zip(panels, shown, labels, strict=True):
        entries |= _sweep_panel(axes, table, column, x, groups, failed, by_name)
        (axes.set_xlabel if by_name else axes.set_ylabel)(label)
    if by_name:
        name_ticks(panels[0].yaxis, _run_names(table, swept), _MOST_NAMED_RUNS, letters=34)
        panels[0].set(ylim=(len(table) - 0.4, -0.6), ylabel="run")
    else:
        panels[-1].set_xlabel(plain(heading(along or "run"), 60))
        panels[-1].locator_params(axis="x", integer=bool((x % 1 == 0).all()))
        chart.align_ylabels()
    if entries:
        chart.legend_below([(line, name) for name, line in entries.items()])
    return chart


def _varies(values: Floats, groups: dict[str, list[int]]) -> bool:
    """Whether a figure moves along some line by more than a solver's tolerance."""
    lines = [values[rows] for rows in groups.values()] or [values]
    spans = [np.fmax.reduce(line) - np.fmin.reduce(line) for line in lines]
    return bool(np.fmax.reduce(spans) > 1e-5 * np.nanmax(np.abs(values)))


def _grouped(table: Table, swept: list[str]) -> tuple[str | None, dict[str, list[int]]]:
    """The swept number to draw along, and the rows of each line; None if lines make no sense."""
    numbers = [n for n in swept if all(type(cell) in (int, float) for cell in table[n])]
    numbers = [
        n for n in numbers if not n.endswith(("seed", "draw", "reference", "outage", "_out"))
    ]
    if numbers:
        along = max(numbers, key=lambda name: len(set(table[name])))
        others, groups = [n for n in swept if n not in (along, "name")], defaultdict(list)
        for row in np.argsort(floats(table, along), kind="stable").tolist():
            groups[_words(table, others, row)].append(row)
        distinct = all(
            len({table[along][r] for r in rows}) == len(rows) for rows in groups.values()
        )
        if distinct and len(groups) <= min(len(SERIES), len(table) // 2):
            return along, groups
    return None, {}


def _words(table: Table, columns: list[str], row: int) -> str:
    cells = [(name, table[name][row]) for name in columns if table[name][row] is not None]
    return ", ".join(cell if isinstance(cell, str) else f"{name} {cell}" for name, cell in cells)


def _run_names(table: Table, swept: list[str]) -> list[str]:
    if "name" in swept and len(set(table["name"])) == len(table):
        swept = ["name"]
    return [_words(table, swept, row) or f"run {run}" for row, run in enumerate(table["run"])]


def _sweep_panel(
    axes: Axes,
    table: Table,
    column: str,
    x: Floats,
    groups: dict[str, list[int]],
    failed: np.ndarray,
    sideways: bool,
) -> dict[str, Any]:
    """Draw one figure of every run, and return what the legend should name."""
    entries = {}

    def draw(name: str, places: Floats, values: Floats, **style: Any) -> None:
        style |= {"rasterized": len(places) > MOST_VECTOR_MARKS}
        (line,) = axes.plot(*((values, places) if sideways else (places, values)), **style)
        if name:
            entries[plain(name, 34)] = line

    values = floats(table, column)
    for k, (name, rows) in enumerate(groups.items()):
        # Hollow marks and broken lines let runs that agree show through each other.
        style: dict[str, Any] = {
            "marker": MARKERS[k] if len(rows) <= 60 else "",
            "mfc": "none" if k else None,
        }
        draw(
            name, x[rows], values[rows], color=SERIES[k], ls=("-", "--", ":", "-.")[k % 4], **style
        )
    # A paper's times are of another machine, and would only flatten ours.
    printed = f"printed_{column}" in table.columns and column != "seconds"
    if not groups:
        draw(
            "kronflow" * printed, x, values, color=BLUE, ls="", marker="o", ms=5 if sideways else 3
        )
    if (refuted := np.array(table["status"]) == "failed").any():
        style = {"ls": "", "marker": "s", "ms": 9, "mfc": "none"}
        draw("fails the audit", x[refuted], values[refuted], color=RED, **style)
    if printed:
        draw(
            "as printed", x, floats(table, f"printed_{column}"), color=INK, ls="", marker="+", ms=8
        )
    if failed.any():
        edge = axes.get_yaxis_transform() if sideways else axes.get_xaxis_transform()
        style = {"ls": "", "marker": "X", "ms": 6, "transform": edge, "clip_on": False}
        draw("no answer", x[failed], np.zeros(failed.sum()), color=RED, zorder=4, **style)
    if sideways:
        axes.locator_params(axis="x", nbins=4)
    keep_range_readable(axes, along="x" if sideways else "y")
    return entries
