"""Figures of losses: the B matrix, a formula's accuracy, and penalty factors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kronflow.report.chart import (
    BLUE,
    GREY,
    INK,
    MOST_VECTOR_MARKS,
    ORANGE,
    Chart,
    draws,
    floats,
    keep_range_readable,
    name_ticks,
    new_chart,
    ranked_buses,
    ranked_ticks,
)
from kronflow.report.names import ElementNames

if TYPE_CHECKING:
    from kronflow.studies.factors import PenaltyFactors
    from kronflow.studies.loss_factors import LossFactors
    from kronflow.studies.loss_formula.result import DerivedFormula

_MOST_UNITS_WITH_NUMBERS = 10


@draws("kf.loss_formula", "loss formula")
def plot_b_matrix(result: DerivedFormula) -> Chart:
    """The quadratic coefficients, on the base on which the result prints them."""
    b = result.formula.b * (result.base_mva or 1.0)
    measure = "1/MW" if result.base_mva is None else f"pu on {result.base_mva:g} MVA"
    summary = (
        f"B is {len(b)} by {len(b)}, with entries from {b.min():z.3g} to {b.max():z.3g} "
        f"({measure}). Red entries add to the loss when both units generate; blue ones lower it."
    )
    largest = float(np.abs(b).max()) or 1.0
    power = int(np.floor(np.log10(largest)))
    b, largest = b / 10.0**power, largest / 10.0**power
    chart = new_chart(result.case, "the B matrix", summary, 4.0 if len(b) <= 6 else 5.6)
    axes = chart.subplots()
    image = axes.imshow(b, cmap="RdBu_r", vmin=-largest, vmax=largest, aspect="auto")
    image.set_interpolation("none" if len(b) <= 300 else "antialiased")
    chart.colorbar(
        image, label=f"B ($10^{{{power}}}$ \N{MULTIPLICATION SIGN} {measure})", aspect=30
    )
    axes.set(xlabel="unit", ylabel="unit")
    axes.grid(False)
    axes.spines[:].set_visible(False)
    for axis in (axes.xaxis, axes.yaxis):
        name_ticks(axis, [ElementNames(result).unit(label) for label in result.labels], most=27)
    if len(b) <= _MOST_UNITS_WITH_NUMBERS:
        for (i, j), value in np.ndenumerate(b):
            colour = "white" if abs(value) > 0.6 * largest else INK
            axes.text(j, i, f"{value:z.2f}", ha="center", va="center", color=colour)
    return chart


@draws("kf.loss_formula", "loss formula")
def plot_loss_accuracy(result: DerivedFormula) -> Chart:
    """The formula against the AC power flows on which its accuracy was measured."""
    table, accuracy = result.sample_table, result.accuracy
    ac_mw, formula_mw = floats(table, "ac_loss_mw"), floats(table, "formula_loss_mw")
    summary = (
        f"Each dot is one of {accuracy.samples:,} AC power flows that were not used to derive the "
        f"formula. The RMS error is {result.amount(accuracy.rms_mw, spec='.3g')}, and the largest "
        f"error {result.amount(accuracy.max_mw, spec='.3g')}."
    )
    chart = new_chart(result.case, f"the {result.method} formula against AC loss", summary, 3.6)
    left, right = chart.subplots(1, 2)
    style: dict[str, Any] = {"ls": "", "marker": "o", "ms": 3.5, "mew": 0, "alpha": 0.65}
    style |= {"color": BLUE, "rasterized": len(table) > MOST_VECTOR_MARKS}
    (dots,) = left.plot(ac_mw, formula_mw, **style)
    right.plot(floats(table, "generation_mw"), formula_mw - ac_mw, **style)
    exact = left.axline((ac_mw[0], ac_mw[0]), slope=1, color=GREY, linewidth=0.8, zorder=1)
    right.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    at_base = result.formula.loss_mw(result.p_mw)
    mark: dict[str, Any] = {"ls": "", "marker": "D", "ms": 6, "color": ORANGE, "mec": INK}
    (base,) = left.plot(result.loss_mw, at_base, **mark)
    right.plot(result.p_mw.sum(), at_base - result.loss_mw, **mark)
    left.set(xlabel="AC loss (MW)", ylabel="loss by formula (MW)")
    right.set(xlabel="total generation (MW)", ylabel="formula less AC loss (MW)")
    for axes in (left, right):
        axes.locator_params(axis="x", nbins=5)
        keep_range_readable(axes)
    chart.legend_below([(dots, "sampled power flow"), (base, "base point"), (exact, "no error")])
    return chart


@draws("kf.penalty_factors", "factors", "loss factors")
def plot_factors(result: PenaltyFactors | LossFactors) -> Chart:
    """The penalty factor of every supplied bus, in order; over a profile, its loss factor."""
    table, over_time = result.bus_table, result.kind == "loss factors"
    what = "loss factor" if over_time else "penalty factor"
    column = what.replace(" ", "_")
    order, names = ranked_buses(table, column)
    factor = floats(table, column)[order]
    summary = (
        f"The factors run from {factor[0]:.4f} at bus {names[0]} to {factor[-1]:.4f} at bus "
        f"{names[-1]}. {'Above' if over_time else 'Below'} 1, a MW injected at the bus lowers "
        "the loss." + " Each line is the range over time." * over_time
    )
    chart = new_chart(result.case, f"{what}s", summary, 3.6)
    axes = chart.subplots()
    sites, places, few = set(result.unit_table["bus"]), np.arange(len(order)), len(order) <= 150
    has_unit = np.array([table["bus"][bus] in sites for bus in order])
    axes.axhline(1, color=GREY, linewidth=0.8)
    if over_time:
        low, high = (floats(table, f"{end}_loss_factor")[order] for end in ("min", "max"))
        axes.vlines(places, low, high, color="#b9c0c8", linewidth=1.2, rasterized=not few)
    elif few:
        axes.vlines(places, 1, factor, color="#b9c0c8", linewidth=0.8)
    entries = []
    for name, chosen, marker, colour in (
        ("bus", ~has_unit, "o", BLUE),
        ("bus with a unit", has_unit, "s", ORANGE),
    ):
        (line,) = axes.plot(places[chosen], factor[chosen], ls="", marker=marker, color=colour)
        line.set(ms=5.5 if len(order) <= 60 else 3, rasterized=not few)
        entries.append((line, name))
    axes.set_ylabel(
        "loss factor (share delivered)" if over_time else f"{what} (MW per MW delivered)"
    )
    axes.grid(False, axis="x")
    ranked_ticks(axes, names, "factor")
    keep_range_readable(axes)
    chart.legend_below(entries)
    return chart
