"""One HTML page for any result: a summary with the check's verdict, then figures, then tables."""

from __future__ import annotations

import base64
import contextlib
import html
import os
import re
from collections import Counter
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from kronflow import __version__
from kronflow.io import export
from kronflow.model.display import (
    Block,
    Facts,
    Presentable,
    Remark,
    Title,
    Tone,
    printable,
)
from kronflow.model.errors import InputError, name_some
from kronflow.model.number_formats import format_money, format_number, format_price
from kronflow.model.table import Table
from kronflow.model.wording import as_sentence
from kronflow.report.chart import Chart, NothingToDrawError, as_svg, floats
from kronflow.report.commitment import plot_commitment
from kronflow.report.comparisons import plot_comparison, plot_sweep
from kronflow.report.convergence import plot_convergence
from kronflow.report.generation import plot_generation
from kronflow.report.headings import with_plain_times
from kronflow.report.limits import plot_voltages
from kronflow.report.losses import plot_b_matrix, plot_factors, plot_loss_accuracy
from kronflow.report.names import ElementNames
from kronflow.report.network import plot_network
from kronflow.report.outages import plot_outages
from kronflow.report.outputs import plot_outputs
from kronflow.report.prices import plot_prices
from kronflow.report.series import plot_curve, plot_schedule, plot_storage
from kronflow.report.tables import is_over_time, page_tables

_PLOTS: tuple[Callable[[Any], Chart], ...] = (
    plot_network, plot_schedule, plot_commitment, plot_generation, plot_outputs, plot_storage,
    plot_voltages, plot_prices, plot_outages, plot_convergence, plot_factors, plot_loss_accuracy,
    plot_b_matrix, plot_curve, plot_comparison, plot_sweep,
)  # fmt: skip
"""In the order of the page. Each result gets those that can draw it."""
_METHOD_IN_TITLE = re.compile(r" by (\w+(?:, [\d,]+ iterations?)?)$")
_NET_DEMAND = "(load less the generation that is not dispatched)"
_FACT_NAMES = {
    "Loss": "Losses",
    "Lambda": "Marginal cost (lambda)",
    "Premium": "Cost of security",
}
"""The terminal has room only for the short names."""


def write_report(
    result: Presentable, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write the result of any study as one page, which needs no script and no other file."""
    if not isinstance(result, Presentable):
        raise InputError(
            f"A report is made of a study's result, such as kf.dispatch gives, not of a "
            f"{type(result).__name__}."
        )
    target = Path(path)
    export.write_files(target.parent, {target.name: _page(result)}, overwrite=overwrite)


def _page(result: Any) -> str:
    result.work_out_extras()
    blocks = result.shown_blocks()
    if result.kind == "scenario" and len(result.table) == 1 and result.results[0]:
        result = result.results[0]
    title, *subtitles = [printable(block.text) for block in blocks if isinstance(block, Title)]
    blocks, names = [*_overview(result), *blocks], ElementNames(result)
    facts = [pair for block in blocks if isinstance(block, Facts) for pair in block.pairs]
    if result.kind in ("dispatch", "schedule") and (found := _METHOD_IN_TITLE.search(title)):
        title, facts = title[: found.start()], [*facts, ("Method", _method(result, found[1]))]

    facts = _time_span(result) + [
        (name, f"{words} {_NET_DEMAND}" if name == "Demand" and words[0] == "-" else words)
        for name, words in facts
    ]

    def remarks(*tones: Tone) -> list[Remark]:
        return [block for block in blocks if isinstance(block, Remark) and block.tone in tones]

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("kronflow.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters |= {"printable": printable, "prose": _prose}
    return templates.get_template("page.html").render(
        title=title,
        subtitles=subtitles,
        verdicts=[_in_two_lines(verdict) for verdict in remarks("good", "caution", "error")],
        facts=[
            (_FACT_NAMES.get(name, name), _in_words(value, result, names)) for name, value in facts
        ],
        findings=[
            Remark(as_sentence(with_plain_times(names.in_text(found.text))), found.tone)
            for found in remarks("violated", "warning")
        ],
        notes=[with_plain_times(names.in_text(note.text)) for note in remarks("plain", "note")],
        figures=_figures(result),
        tables=page_tables(result, blocks),
        version=__version__,
    )


def _prose(text: str) -> str:
    """Escaped. A browser would break a flag or a date at its hyphens, so those are kept whole."""
    escaped = html.escape(printable(text), quote=False)
    return re.sub(r"--[a-z][\w-]*|\d{4}-\d\d-\d\d", r'<span class="whole">\g<0></span>', escaped)


def _method(result: Any, words: str) -> str:
    is_committed = getattr(result, "committed", None) is not None
    if words == "horizon":
        words += " (multi-period optimisation)"
    return words + ", with unit commitment" * is_committed


def _in_words(fact: str, result: Any, names: ElementNames) -> str:
    """With names for row numbers, and "per" for a slash."""
    if (security := getattr(result, "security", None)) and security.split:
        named = name_some(map(names.outage, security.split))
        fact = fact.replace(f": {name_some(security.split)}", f": {named}")
    return re.sub(r" /(h|MWh|t)\b", r" per \1", with_plain_times(names.in_text(fact)))


def _in_two_lines(verdict: Remark) -> Remark:
    """The outcome is the headline, and how it was checked goes below it."""
    parts = re.fullmatch(r"(Check \w+) \((.*)\): balance error (.*)", verdict.text)
    if parts is None:
        return verdict
    outcome, method, error = parts.groups()
    text = f"{outcome}.\nIndependent check: {method}. The balance error is {error}."
    return Remark(text, verdict.tone)


def _time_span(result: Any) -> list[tuple[str, str]]:
    """For a schedule whose periods have time stamps."""
    if result.kind not in ("schedule", "schedule audit"):
        return []
    periods, hours = result.period_table["period"], floats(result.period_table, "hours")
    try:
        start, last = datetime.fromisoformat(periods[0]), datetime.fromisoformat(periods[-1])
    except (TypeError, ValueError):
        return []
    end = last + timedelta(hours=hours[-1])
    step = f"{hours[0]:g} h" if hours[0] >= 1 else f"{60 * hours[0]:g} minutes"
    steps = f", in steps of {step}" if np.ptp(hours) < 1e-9 else ""
    return [("Time", f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}{steps}")]


def _overview(result: Any) -> list[Block]:
    """Sum up the results that are one long table, with an answer and a check in each row."""
    if result.kind in ("curve", "emission curve"):
        return [_ranges(result, result.point_table, "/h")]
    if result.kind == "comparison":
        notes: list[Block] = []
        checks = {name: found.check for name, found in result.results.items()}
        verdicts: tuple[tuple[bool, bool, str, Tone], ...] = (
            (False, False, "Check FAILED for", "error"),
            (True, False, "Check passed, but limits are violated, for", "caution"),
            (True, True, "Check passed for", "good"),
        )
        for ok, within, words, tone in verdicts:
            if names := [n for n, c in checks.items() if (c.ok, c.within_limits) == (ok, within)]:
                notes.append(Remark(f"{words} {', '.join(names)}", tone))
        return notes or [Remark("No method gave an answer", "error")]
    if result.kind == "scenario":
        counts = Counter(status.replace("_", " ") for status in result.table["status"])
        facts = [("Runs", ", ".join(f"{count} {status}" for status, count in counts.items()))]
        if "balance_error_mw" in result.table.columns:
            worst_mw = np.fmax.reduce(np.abs(floats(result.table, "balance_error_mw")))
            words = f"the largest balance error of a run is {format_number(worst_mw, '.2g')} MW"
            facts.append(("Check", words))
        return [
            Facts(facts),
            _ranges(result, result.table, "in all" if is_over_time(result) else "/h"),
        ]
    return []


def _ranges(result: Presentable, table: Table, cost_measure: str) -> Facts:
    answered = np.isfinite(floats(table, "cost")) if "cost" in table.columns else False
    pairs = []
    for name, column, formatted, measure in (
        ("Cost", "cost", format_money, f" {cost_measure}"),
        ("Demand", "demand_mw", result.amount, ""),
        ("Lambda", "system_lambda", format_price, " /MWh"),
    ):
        if column in table.columns:
            values = floats(table, column)
            if len(values := values[answered & np.isfinite(values)]):
                ends = dict.fromkeys(map(formatted, (values.min(), values.max())))
                pairs.append((name, " to ".join(ends) + measure))
    return Facts(pairs)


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
