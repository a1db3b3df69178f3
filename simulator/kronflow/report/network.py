"""The one-line diagram of a dispatch, with branch loadings and bus prices."""

from __future__ import annotations

import contextlib
import json
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D

from kronflow.model.number_formats import format_price, told_apart
from kronflow.model.result import Result
from kronflow.model.types import Bools, Floats, Ints
from kronflow.report.callouts import Callouts
from kronflow.report.chart import (
    GREEN,
    GREY,
    INK,
    MOST_VECTOR_MARKS,
    ORANGE,
    PURPLE,
    RED,
    WIDTH_INCHES,
    Chart,
    NothingToDrawError,
    draws,
    floats,
    new_chart,
    plain,
)
from kronflow.report.names import ElementNames, names_of

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_MOST_NAMED_BUSES = 150
_MOST_CALLOUTS = 8
_SIZE = np.array([72 * WIDTH_INCHES - 76, 330.0])
"""Of the drawing, in points. Small and large networks change the height."""
_TITLE_POINTS, _LEGEND_POINTS = 26, 40
_PRICE_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0.06, 0.9, 256)))
_BINDS_AFTER_OUTAGE = "at its limit after an outage"
_LINES: dict[str, dict[str, Any]] = {
    "out of service": {"color": "#9aa3ad", "linestyle": ":"},
    "open": {"color": "#9aa3ad", "linestyle": "--"},
    "no rating": {"color": "#b9c0c8", "linestyle": "-"},
    "rated": {"color": "#7d8894", "linestyle": "-"},
    _BINDS_AFTER_OUTAGE: {"color": PURPLE, "linestyle": "-"},
    "at its limit": {"color": ORANGE, "linestyle": "-"},
    "overloaded": {"color": RED, "linestyle": "-"},
}
_FLAGS = {_BINDS_AFTER_OUTAGE: "P", "at its limit": "D", "overloaded": "X"}


@draws("kf.dispatch", "dispatch")
def plot_network(result: Result) -> Chart:
    """Buses coloured by price, and branches as wide as they are loaded."""
    require_network(result)
    from kronflow.report import layout  # It loads networkx, which a fleet's page does without.

    net = result.to_pandapower()
    ends, couplers, open_couplers = _ends(result), _couplers(net, True), _couplers(net, False)
    count, price = len(result.bus_table), floats(result.bus_table, "price")
    size = _SIZE * [1, 0.6 if count <= 8 else 1 if count <= 60 else 1.3]
    known = _coordinates(net, max(count, ends.max(initial=0) + 1))
    dc_ends = _dc_ends(result)
    xy, own = layout.place(known, np.vstack([ends, couplers, open_couplers, dc_ends]), size)
    open_ends = _open_ends(result, net)
    state = _states(result, open_ends)
    summary = _summary(price, state) + (
        " The buses are drawn at their own coordinates." if own else " The layout is schematic."
    )
    height = size[1] + _TITLE_POINTS + _LEGEND_POINTS
    chart = new_chart(result.case, "branch loading and bus prices", summary, height / 72)
    chart.set_layout_engine("none")
    page = np.array([72 * WIDTH_INCHES, height])
    axes = chart.add_axes((*([4, _LEGEND_POINTS] / page), *(size / page)))
    axes.set(xlim=(0, size[0]), ylim=(0, size[1]))
    axes.set_axis_off()
    radius = float(np.clip(layout.spacing(xy[:count]) * (0.3 if count <= 60 else 0.21), 1.2, 8.5))
    paths = _paths(xy, ends, gap=min(1.5 * radius, 9))
    axes.add_collection(LineCollection(list(xy[couplers]), colors=INK, linewidths=0.6, zorder=1))
    entries = _draw_branches(axes, result, paths, state, radius)
    if len(couplers):
        entries.append((Line2D([], [], color=INK, linewidth=0.6), "closed switch"))
    if len(dc_ends):
        style: dict[str, Any] = {"color": GREEN, "linestyle": "-.", "linewidth": 1.4}
        axes.add_collection(LineCollection(list(xy[dc_ends]), **style, zorder=2, label="DC line"))
        entries.append((Line2D([], [], **style), "DC line"))
    entries += _draw_open_switches(axes, paths, open_ends, xy[open_couplers], radius)
    colours, extend = _price_scale(price)
    entries += _draw_buses(axes, result, xy[:count], radius, colours)
    _label(axes, result, xy[:count], radius, colours, paths, state)
    bar = axes.inset_axes((1.02, 0.15, 0.019, 0.7))
    chart.colorbar(colours, bar, label="bus price (per MWh)", extend=extend).outline.set(lw=0.4)
    chart.legend_below(entries)
    return chart


def _summary(price: Floats, state: np.ndarray) -> str:
    low, high = format_price(np.nanmin(price)), format_price(np.nanmax(price))
    counts = [(np.count_nonzero(state == name), name) for name in reversed(_FLAGS)]
    flagged = [
        f"1 branch is {name}" if n == 1 else f"{n:,} branches are {name.replace('its', 'their')}"
        for n, name in counts
        if n
    ]
    branches = "; ".join(flagged) or "No branch is at its limit"
    return f"Prices range from {low} to {high} per MWh. {branches}."


def require_network(result: Result) -> None:
    if not len(result.bus_table):
        raise NothingToDrawError(
            f"{result.case} was dispatched without a network, so it has no buses to draw. "
            "plot_outputs draws its units."
        )


def _ends(result: Result) -> Ints:
    """Each branch's two nodes. The star points of three-winding transformers follow the buses."""
    table = result.branch_table
    nodes: dict[object, int] = {bus: k for k, bus in enumerate(result.bus_table["bus"])}
    ends = [
        nodes[bus] if bus is not None else nodes.setdefault((name.rsplit(" ", 1)[0],), len(nodes))
        for name, *pair in zip(table["branch"], table["from_bus"], table["to_bus"], strict=True)
        for bus in pair
    ]
    return np.array(ends, dtype=np.intp).reshape(-1, 2)


def _dc_ends(result: Result) -> Ints:
    place, table = list(result.bus_table["bus"]).index, result.dc_line_table
    ends = [[place(bus) for bus in table[f"{end}_bus"]] for end in ("sending", "receiving")]
    return np.array(ends, dtype=np.intp).T


def _couplers(net: pandapowerNet, are_closed: bool) -> Ints:
    switches = net["switch"]
    closed = switches[(switches["et"] == "b") & (switches["closed"].astype(bool) == are_closed)]
    return np.column_stack([net["bus"].index.get_indexer(closed[e]) for e in ("bus", "element")])


def _open_ends(result: Result, net: pandapowerNet) -> Bools:
    """Shape (branches, 2): where an open switch separates a branch from its bus."""
    switches, tables = net["switch"], {"l": "line", "t": "trafo", "t3": "trafo3w"}
    opened = switches[~switches["closed"].astype(bool) & (switches["et"] != "b")]
    cuts = {(f"{tables[s.et]} {s.element}", s.bus) for s in opened.itertuples()}
    table = result.branch_table
    rows = zip(table["branch"], table["from_bus"], table["to_bus"], strict=True)
    found = [
        (" ".join(str(label).split()[:2]), bus) in cuts for label, *ends in rows for bus in ends
    ]
    return np.array(found, dtype=bool).reshape(-1, 2)


def _draw_open_switches(
    axes: Axes, paths: Floats, open_ends: Bools, couplers: Floats, radius: float
) -> list[tuple[Any, str]]:
    places = np.vstack([paths[:, 1:3][open_ends], couplers.mean(axis=1)])
    if not len(places):
        return []
    axes.add_collection(LineCollection(list(couplers), **_LINES["open"], linewidths=0.6, zorder=1))
    mark: dict[str, Any] = {"ls": "", "marker": "o", "mfc": "white", "mec": INK, "mew": 1.0}
    axes.plot(*places.T, **mark, ms=min(0.8 * radius, 5), zorder=4, label="open switch")
    return [(Line2D([], [], **mark, ms=5), "open switch")]


def _coordinates(net: pandapowerNet, nodes: int) -> Floats:
    """From each bus's GeoJSON, a point or a busbar; NaN where there is none."""
    known = np.full((nodes, 2), np.nan)
    for bus, geo in enumerate(net["bus"].get("geo", ())):
        with contextlib.suppress(TypeError, ValueError, LookupError):
            points = np.array((json.loads(geo) if isinstance(geo, str) else geo)["coordinates"])
            known[bus] = points.reshape(-1, points.shape[-1])[:, :2].mean(axis=0)
    return known


def _paths(xy: Floats, ends: Ints, gap: float) -> Floats:
    """Shape (branches, 4, 2). Parallel branches are drawn apart, like a double circuit."""
    parallel = defaultdict(list)
    for branch, pair in enumerate(np.sort(ends, axis=1).tolist()):
        parallel[tuple(pair)].append(branch)
    shift = np.zeros(len(ends))
    for group in parallel.values():
        shift[group] = gap * (np.arange(len(group)) - (len(group) - 1) / 2)
    a, b = (xy[:, 0] + 1j * xy[:, 1])[ends.T]
    aside = 1j * np.exp(1j * np.angle(b - a)) * shift * np.sign(ends[:, 1] - ends[:, 0])
    path = np.column_stack([a, a + 0.2 * (b - a) + aside, b - 0.2 * (b - a) + aside, b])
    return np.stack([path.real, path.imag], axis=-1)


def _binding_outages(result: Result) -> dict[Any, Any]:
    """For each branch whose limit binds after an outage: the outage that costs most."""
    if result.security is None:
        return {}
    table = result.security.binding_table
    return dict(reversed(list(zip(table["branch"], table["outage"], strict=True))))


def _states(result: Result, open_ends: Bools) -> np.ndarray:
    table = result.branch_table
    violated = {found.element for found in result.check.violations if found.kind == "branch"}
    loading, after = floats(table, "loading_percent"), _binding_outages(result)
    # Where the case sets no limit, a branch can still run above its rating.
    over = np.isnan(floats(table, "limit")) & (loading > 100.001)
    over |= np.array([name in violated for name in table["branch"]], dtype=bool)
    tests: dict[str, Bools] = {
        "out of service": ~np.asarray(table["in_service"], dtype=bool),
        "overloaded": over,
        "open": np.asarray(open_ends.any(axis=1)),
        "at its limit": floats(table, "shadow_price") > 0,
        _BINDS_AFTER_OUTAGE: np.array([name in after for name in table["branch"]], dtype=bool),
        "no rating": np.isnan(loading),
    }
    return np.select(list(tests.values()), list(tests), "rated")


def _draw_branches(
    axes: Axes, result: Result, paths: Floats, state: np.ndarray, radius: float
) -> list[tuple[Any, str]]:
    def width(percent: Any) -> Any:
        return (0.7 + 0.036 * np.minimum(percent, 120)) * np.clip(radius / 8, 0.35, 1)

    loading = np.nan_to_num(floats(result.branch_table, "loading_percent"), nan=12)
    entries: list[tuple[Any, str]] = []
    for name, style in _LINES.items():
        if not (chosen := state == name).any():
            continue
        flag, widths = _FLAGS.get(name), width(loading[chosen])
        lines = LineCollection(list(paths[chosen]), **style, label=name, zorder=2 if flag else 1)
        lines.set(linewidth=np.maximum(widths, 2.6) if flag else widths)
        lines.set_rasterized(chosen.sum() > MOST_VECTOR_MARKS)
        axes.add_collection(lines)
        if flag:
            mark: dict[str, Any] = {"marker": flag, "mfc": style["color"], "mec": INK, "mew": 0.8}
            mark["ms"] = (7 if flag == "D" else 9) * (1 if radius > 3 else 0.75)
            axes.plot(*paths[chosen, 1:3].mean(axis=1).T, ls="", zorder=5, **mark)
            entries.append((Line2D([], [], **style, **mark, linewidth=3), name))
        elif name == "rated":
            entries += [(Line2D([], [], **style, lw=width(p)), f"{p} % loaded") for p in (20, 80)]
        else:
            entries.append((Line2D([], [], **style, linewidth=width(12)), name))
    _draw_arrows(axes, result, paths, state, radius, width(loading))
    return entries


def _draw_arrows(
    axes: Axes, result: Result, paths: Floats, state: np.ndarray, radius: float, widths: Floats
) -> None:
    """Show the direction of active power, on the branches that are long enough."""
    p_mw = floats(result.branch_table, "p_from_mw")
    a, b = (paths[:, k, 0] + 1j * paths[:, k, 1] for k in (1, 2))
    flagged = np.isin(state, list(_FLAGS))
    flows = (np.abs(p_mw) > (1e-6 if result.in_kilo else 1e-3)) & (state != "open")
    shown = flows & (np.abs(b - a) > 2.2 * radius) & ~flagged & (radius > 3.5)
    way = np.exp(1j * np.angle((b - a) * p_mw)) * (0.3 * radius + 0.65 * widths)
    # Off the middle, where branches tend to cross.
    centres = a + (b - a) * (0.5 + 0.13 * np.sign(p_mw))
    heads = (centres + way * np.array([[1], [-0.8 + 0.8j], [-0.8 - 0.8j]])).T[shown]
    colours = [_LINES[name]["color"] for name in state[shown]]
    shapes = list(np.stack([heads.real, heads.imag], axis=-1))
    axes.add_collection(PolyCollection(shapes, facecolors=colours, linewidths=0, zorder=1))


def _price_scale(price: Floats) -> tuple[ScalarMappable, str]:
    """A few extreme prices must not wash out the differences among the rest."""
    least, low, high, most = np.nanpercentile(price, [0, 2, 98, 100])
    cut = len(price) > 60 and most - least > 2 * (high - low) > 0
    if not cut:
        low, high = least, most
    margin = max(1e-3 * abs(high), 1e-3) if high - low < max(1e-4 * abs(high), 1e-6) else 0
    colours = _PRICE_COLOURS.with_extremes(bad="white")
    return ScalarMappable(
        Normalize(low - margin, high + margin), colours
    ), "both" if cut else "neither"


def _draw_buses(
    axes: Axes, result: Result, xy: Floats, radius: float, colours: ScalarMappable
) -> list[tuple[Any, str]]:
    price, sites = floats(result.bus_table, "price"), set(result.unit_table["bus"])
    has_unit = np.array([bus in sites for bus in result.bus_table["bus"]])
    dead, entries = np.isnan(price), []
    for name, chosen, marker, edge in (
        ("bus", ~has_unit & ~dead, "o", INK if radius > 2.5 else GREY),
        ("bus with a unit", has_unit & ~dead, "s", INK),
        ("not supplied", dead, "h", RED),
    ):
        if chosen.any():
            axes.scatter(
                xy[chosen, 0],
                xy[chosen, 1],
                s=(2 * radius * (1.25 if marker == "h" else 1)) ** 2,
                c=colours.to_rgba(price[chosen]),
                marker=marker,
                edgecolors=edge,
                linewidths=min(radius / 8, 0.7) * (1 if marker == "o" else 1.7),
                zorder=3,
                label=name,
                rasterized=chosen.sum() > MOST_VECTOR_MARKS,
            )
            entries.append((Line2D([], [], ls="", marker=marker, ms=7, mfc="w", mec=edge), name))
    return entries


def _label(
    axes: Axes,
    result: Result,
    xy: Floats,
    radius: float,
    colours: ScalarMappable,
    paths: Floats,
    state: np.ndarray,
) -> None:
    table, callouts = result.branch_table, Callouts(axes, xy, radius, paths)
    centred: dict[str, Any] = {"ha": "center", "va": "center_baseline", "zorder": 6}
    loading, middles = floats(table, "loading_percent"), paths[:, 1:3].mean(axis=1)
    flagged = np.flatnonzero(np.isin(state, list(_FLAGS)))
    urgency = np.lexsort((-floats(table, "shadow_price")[flagged], -loading[flagged].round(2)))
    for branch in flagged.tolist():
        callouts.reserve(middles[branch], 4.0)
    known, after = ElementNames(result), _binding_outages(result)
    worst: dict[tuple[Any, ...], int] = {}  # One label serves parallel branches.
    for branch in flagged[urgency].tolist():
        worst.setdefault((table["from_bus"][branch], table["to_bus"][branch]), branch)
    for branch in list(worst.values())[:_MOST_CALLOUTS]:
        label, percent = table["branch"][branch], f"{loading[branch]:.0f}"
        if state[branch] == "overloaded" and loading[branch] > 100:
            percent = told_apart(loading[branch], 100, ".0f")[0]
        words = f"{plain(known.branch(label))}: {percent} %"
        if state[branch] == _BINDS_AFTER_OUTAGE:
            words += f",\nat its limit if {plain(known.outage(after[label]))} is lost"
        box = {"boxstyle": "round,pad=0.3", "fc": "white", "ec": _LINES[state[branch]]["color"]}
        text = axes.text(0, 0, words, size=7.5, bbox=box, **centred)
        callouts.add(text, middles[branch], 7, leader=True)
    if len(xy) > _MOST_NAMED_BUSES:
        return
    names = [plain(bus, 14) for bus in names_of(result.bus_table)]
    inside = radius >= 6.5 and all(len(name) <= 2 and name.isascii() for name in names)
    light = colours.to_rgba(floats(result.bus_table, "price"))[:, :3] @ [0.3, 0.6, 0.1] > 0.55
    for name, at, on_light in zip(names, xy, light, strict=True):
        if inside:
            axes.text(at[0], at[1], name, size=7.5, color=INK if on_light else "white", **centred)
        else:
            text = axes.text(0, 0, name, size=7.5 if len(xy) <= 40 else 6, **centred)
            callouts.add(text, at, 1.25 * radius + 1, leader=False)
