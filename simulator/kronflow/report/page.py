"""One HTML page for any result: the answer and its check, then figures, then tables."""

from __future__ import annotations

import base64
import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2

from kronflow import __version__
from kronflow.io import export
from kronflow.model.display import (
    Block,
    Facts,
    Listing,
    Note,
    Presentable,
    Title,
    as_html,
    printable,
)
from kronflow.model.errors import InputError
from kronflow.report.chart import Chart, NothingToDrawError, as_svg, kind_of
from kronflow.report.comparisons import plot_comparison, plot_sweep
from kronflow.report.convergence import plot_convergence
from kronflow.report.losses import plot_b_matrix, plot_factors, plot_loss_accuracy
from kronflow.report.network import plot_network, plot_prices
from kronflow.report.outputs import plot_outputs
from kronflow.report.series import plot_curve, plot_schedule
from kronflow.report.tables import full_tables

_PLOTS: tuple[Callable[[Any], Chart], ...] = (
    *(plot_network, plot_outputs, plot_prices, plot_schedule, plot_convergence, plot_factors),
    *(plot_loss_accuracy, plot_b_matrix, plot_curve, plot_comparison, plot_sweep),
)
_MOST_ROWS_IN_ANSWER = 15


def write_report(
    result: Presentable, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write the result of any study as one page, which needs no script and no other file."""
    if not isinstance(result, Presentable):
        raise InputError(
            f"A report is made of a study's result, such as kf.dispatch gives, not of a "
            f"{kind_of(result)}."
        )
    target = Path(path)
    export.write_files(target.parent, {target.name: _page(result)}, overwrite=overwrite)


def _page(result: Any) -> str:
    blocks, tables = result.blocks(), full_tables(result)
    if kind_of(result) == "ScenarioResult" and len(result.table) == 1 and result.results[0]:
        result = result.results[0]
        tables = full_tables(result)
    titles = [printable(block.text) for block in blocks if isinstance(block, Title)]
    notes = [*_verdicts(result), *(block for block in blocks if isinstance(block, Note))]
    # The check's verdict leads; what it found, and the other notes, follow the totals.
    verdicts = [note for note in notes if note.tone in ("good", "error")]
    answer: list[Block] = [
        *verdicts,
        *(block for block in blocks if isinstance(block, Facts)),
        *(note for note in notes if note not in verdicts),
    ]
    brief = [
        block
        for block in blocks
        if isinstance(block, Listing) and len(block.table) <= _MOST_ROWS_IN_ANSWER
    ]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("kronflow.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters["printable"] = printable
    return templates.get_template("page.html").render(
        titles=titles,
        answer=as_html(answer),
        brief=brief,
        figures=_figures(result),
        tables=tables,
        version=__version__,
    )


def _verdicts(result: Any) -> list[Note]:
    """A comparison and a sweep have a check for each row, which the top of the page sums up."""
    if kind_of(result) == "Comparison":
        notes = []
        for ok, words in ((True, "Check passed for"), (False, "Check FAILED for")):
            if names := [name for name, found in result.results.items() if found.check.ok == ok]:
                notes.append(Note(f"{words} {', '.join(names)}", "good" if ok else "error"))
        return notes or [Note("No method gave an answer", "error")]
    if kind_of(result) == "ScenarioResult":
        statuses = [status.replace("_", " ") for status in result.table["status"]]
        counts = ", ".join(
            f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses)
        )
        return [Note(f"Runs: {counts}")]
    return []


def _figures(result: Any) -> list[dict[str, Any]]:
    charts = []
    for plot in _PLOTS:
        with contextlib.suppress(NothingToDrawError):
            charts.append(plot(result))
    # As images, the figures share no ids or styles with the page, and can run nothing.
    return [
        {
            "source": "data:image/svg+xml;base64," + base64.b64encode(as_svg(chart)).decode(),
            "size": (chart.get_size_inches() * 120).round().astype(int),
            "title": chart.title[0].upper() + chart.title[1:],
            "summary": printable(chart.summary),
        }
        for chart in charts
    ]
