"""Each bus's locational marginal price (LMP), split into energy, loss and congestion parts."""

from __future__ import annotations

from kronflow.model.result import Result
from kronflow.report.chart import (
    BLUE,
    GREEN,
    GREY,
    RED,
    Chart,
    draws,
    floats,
    keep_range_readable,
    new_chart,
    ranked_buses,
    ranked_ticks,
)
from kronflow.report.network import require_network


@draws("kf.dispatch", "dispatch")
def plot_prices(result: Result) -> Chart:
    """Each bus's price, and what losses and congestion add to the price of energy."""
    require_network(result)
    table = result.bus_table
    order, names = ranked_buses(table, "price")
    summary = (
        "The upper panel has each bus's locational marginal price (LMP), and the price of energy. "
        "The lower panel has what losses and congestion add to the price of energy."
    )
    chart = new_chart(result.case, "bus prices and their parts", summary, 4.2)
    top, bottom = chart.subplots(2, sharex=True)
    few = len(order) <= 60
    entries = []
    for axes, column, words, style in (
        (top, "price_energy", "energy", {"color": GREY, "marker": "_", "ms": 9}),
        (top, "price", "LMP", {"color": BLUE, "marker": "o"}),
        (bottom, "price_congestion", "congestion", {"color": RED, "marker": "D", "mfc": "none"}),
        (bottom, "price_loss", "loss", {"color": GREEN, "marker": "^"}),
    ):
        (line,) = axes.plot(floats(table, column)[order], ls="", **style)
        line.set(ms=line.get_ms() * (1 if few else 0.55), rasterized=len(order) > 500)
        entries.append((line, words))
    bottom.axhline(0, color=GREY, linewidth=0.7, zorder=1)
    top.set_ylabel("LMP (per MWh)")
    bottom.set_ylabel("part (per MWh)")
    ranked_ticks(bottom, names, "price")
    chart.align_ylabels()
    keep_range_readable(top, bottom)
    chart.legend_below(entries)
    return chart
