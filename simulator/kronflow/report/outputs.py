"""Each unit's output within its limits, its ramp window and its prohibited zones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from kronflow.model.fleet import Fleet
from kronflow.model.result import Result
from kronflow.model.types import Floats, Ints
from kronflow.report.chart import (
    BLUE,
    GREY,
    INK,
    MOST_VECTOR_MARKS,
    ORANGE,
    PALE,
    RED,
    Chart,
    draws,
    floats,
    name_ticks,
    new_chart,
)
from kronflow.report.names import ElementNames

if TYPE_CHECKING:
    from kronflow.studies.audit.study import Audit

_MOST_NAMED_UNITS = 60


@draws("kf.dispatch or kf.audit", "dispatch", "audit")
def plot_outputs(result: Result | Audit) -> Chart:
    """A row for each unit. An audit's outputs are set beside the optimum's."""
    fleet, table = result.fleet, result.unit_table
    p_mw, count = floats(table, "p_mw"), len(fleet)
    best_mw = floats(table, "optimum_mw") if "optimum_mw" in table.columns else p_mw * np.nan
    named = count <= _MOST_NAMED_UNITS
    order = np.arange(count) if named else np.lexsort((-p_mw, -fleet.p_max_mw))
    row = np.argsort(order)
    faulty = {
        v.element for v in result.check.violations if v.kind.startswith(("p_", "ramp", "zone"))
    }
    violated = np.array([label in faulty for label in fleet.labels])
    limits = np.array(table.columns.get("limit", [""] * count), dtype=object)
    at_limit = (limits != "") & ~violated
    curtailed_mw = np.asarray(table.columns.get("curtailed_mw", 0 * p_mw), dtype=float)
    is_curtailed = curtailed_mw > 1e-6 * np.abs(p_mw).max()
    marked, state = at_limit.sum(), "at a limit or at a kink of the cost curve"
    if "limit" not in table.columns:
        marked, state = violated.sum(), "outside the allowed range"
    which = "No unit is" if not marked else "1 unit is" if marked == 1 else f"{marked:,} units are"
    summary = f"The units supply {result.amount(p_mw.sum())} in all. {which} {state}."
    if is_curtailed.any():
        summary += f" Curtailment is {result.amount(curtailed_mw.sum())}."
    height = 1.3 + count * (0.26 if count <= 15 else 0.145) if named else 5.5
    chart = new_chart(result.case, "outputs within their limits", summary, max(height, 1.9))
    axes = chart.subplots()
    view, margin = _view(fleet, np.r_[p_mw, best_mw]), max(0.6, 0.012 * count)
    axes.set(xlim=view, xlabel="output (MW)", ylim=(count - 1 + margin, -margin))
    entries = _draw_ranges(axes, fleet, row, view)
    if is_curtailed.any():
        ends = p_mw[is_curtailed], (p_mw + curtailed_mw)[is_curtailed]
        width = 4 if named else 1
        lost = axes.hlines(row[is_curtailed], *ends, color=RED, lw=width, label="curtailed")
        entries.append((lost, "curtailed"))
    size = 6.5 if count <= 15 else 5 if named else 2.6
    marks: list[tuple[str, Any, Floats, dict[str, Any]]] = [
        ("optimum", np.isfinite(best_mw), best_mw, {"marker": "o", "mfc": "w", "ms": 1.6 * size}),
        ("output", ~at_limit & ~violated, p_mw, {"marker": "o", "color": BLUE, "mew": 0}),
        (
            "output at a limit or kink",
            at_limit,
            p_mw,
            {"marker": "D", "color": ORANGE, "ms": 0.9 * size},
        ),
        ("output not allowed", violated, p_mw, {"marker": "X", "color": RED, "ms": 8}),
    ]
    for name, chosen, values, style in marks:
        if chosen.any():
            style = {"ms": size, "mec": INK, "mew": size / 10, "ls": "", "label": name} | style
            (line,) = axes.plot(values[chosen], row[chosen], **style)
            line.set_rasterized(count > MOST_VECTOR_MARKS)
            entries.append((line, name))
    axes.grid(False, axis="y")
    axes.spines["left"].set_visible(False)
    axes.tick_params(axis="y", length=0)
    axes.set_ylabel("unit" if named else f"{count:,} units, the largest first")
    if named:
        name_ticks(axes.yaxis, _unit_names(result), _MOST_NAMED_UNITS, letters=26)
        spec, beside = ".1f" if abs(p_mw).max() > 50 else ".3f", axes.get_yaxis_transform()
        for unit, limit in enumerate(limits):
            words = result.amount(p_mw[unit], spec=spec) + (f", {limit}" if limit else "")
            axes.text(1.015, unit, words, transform=beside, va="center", size=8)
    else:
        axes.set_yticks([])
    chart.legend_below(entries)
    return chart


def _unit_names(result: Result | Audit) -> list[str]:
    """A unit that has only a number is known by its bus too."""
    names, labels = ElementNames(result), result.fleet.labels
    buses = result.unit_table.columns.get("bus", [None] * len(labels))
    return [
        f"{name} (bus {names.bus(bus)})" if name.isdigit() and bus is not None else name
        for name, bus in zip(map(names.unit, labels), buses, strict=True)
    ]


def _view(fleet: Fleet, outputs_mw: Floats) -> tuple[float, float]:
    """Limits far beyond every output stand for "no limit", and must not set the scale."""
    limits = np.r_[fleet.p_min_mw, fleet.p_max_mw]
    near = np.abs(limits) <= 10 * max(np.nanmax(np.abs(outputs_mw)), 0.01)
    shown = np.r_[0.0, outputs_mw, limits[near]]
    low, high = np.nanmin(shown), np.nanmax(shown)
    span = (high - low) or 1.0
    open_low, open_high = (~near).reshape(2, -1).any(axis=1)
    return low - span * (0.08 if open_low else 0.02), high + span * (0.08 if open_high else 0.02)


def _draw_ranges(
    axes: Axes, fleet: Fleet, row: Ints, view: tuple[float, float]
) -> list[tuple[Any, str]]:
    entries: list[tuple[Any, str]] = []
    half = 0.3 if len(fleet) <= _MOST_NAMED_UNITS else 0.5

    def bars(name: str, rows: Ints, low: Floats, high: Floats, **style: Any) -> None:
        if len(rows):
            x = np.clip([low, high, high, low], *view)
            y = rows + half * np.array([[-1], [-1], [1], [1]])
            shapes = PolyCollection(list(np.array([x, y]).T), linewidth=0, label=name, **style)
            shapes.set(rasterized=len(rows) > MOST_VECTOR_MARKS, antialiased=len(fleet) < 200)
            entries.append((axes.add_collection(shapes, autolim=False), name))

    bars("range", row, fleet.p_min_mw, fleet.p_max_mw, facecolor=PALE)
    # Not `ramp_window`, which refuses the empty windows that an audit may have to show.
    low = np.fmax(fleet.p_min_mw, fleet.p0_mw - fleet.ramp_down_mw_per_h)
    high = np.fmin(fleet.p_max_mw, fleet.p0_mw + fleet.ramp_up_mw_per_h)
    ramped = ~np.isnan(fleet.p0_mw) & (low <= high)
    ramped &= np.isfinite(np.fmin(fleet.ramp_up_mw_per_h, fleet.ramp_down_mw_per_h))
    bars("ramp window", row[ramped], low[ramped], high[ramped], facecolor="#a6d3ee")
    zones = [(row[unit], *zone) for unit, zones in fleet.zones.items() for zone in zones]
    hatched: dict[str, Any] = {"facecolor": "white", "edgecolor": INK, "hatch": "//////"}
    bars("prohibited zone", *np.reshape(zones, (-1, 3)).T, **hatched)
    beyond = None
    for cut, edge, marker in (
        (fleet.p_min_mw < view[0], view[0], "<"),
        (fleet.p_max_mw > view[1], view[1], ">"),
    ):
        if cut.any():
            x = np.full(cut.sum(), edge)
            (beyond,) = axes.plot(x, row[cut], ls="", marker=marker, color=GREY, clip_on=False)
    return entries if beyond is None else [*entries, (beyond, "range goes on")]
