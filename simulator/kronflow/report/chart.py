"""What all figures share: the style, the colours, and names that stay plain text."""

from __future__ import annotations

import functools
import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import ScalarFormatter

from kronflow.model.display import Kind, Presentable, kilo, printable
from kronflow.model.errors import InputError
from kronflow.model.number_formats import format_number
from kronflow.model.table import Table
from kronflow.model.types import Floats, Ints
from kronflow.report.names import names_of

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
SERIES = (BLUE, ORANGE, GREEN, "#cc79a7", "#56b4e9", RED, "#f0e442", "#3b3b58")
PURPLE = "#7f5fbf"
MARKERS = "osD^vPX*"
INK, GREY, PALE = "#1c2530", "#66717e", "#dde2e8"
WIDTH_INCHES = 7.5
MOST_VECTOR_MARKS = 3000
"""Beyond this many, marks are saved as pixels, which keeps a page small and quick."""

_WIDE = 0x2E80
"""From here on, letters are East Asian and twice as wide."""
_SVG_METADATA = ("Creator", "Date", "Format", "Type")
_FALLBACK_FONTS = (
    "Noto Sans CJK JP", "Microsoft YaHei", "Malgun Gothic", "Nirmala UI", "Arial Unicode MS"
)  # fmt: skip
_STYLE: dict[str, Any] = {
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "text.color": INK,
    "figure.dpi": 110,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-7, 9),
    "grid.color": "#eceff2",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "hatch.linewidth": 0.7,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.columnspacing": 1.4,
    "svg.fonttype": "none",  # The browser sets the text, and has fonts for every script.
    "svg.hashsalt": "kronflow",
}
_Plot = TypeVar("_Plot", bound=Callable[..., "Chart"])


class NothingToDrawError(InputError):
    """The result has nothing for this figure. A page leaves such a figure out."""


class Chart(Figure):
    """A matplotlib figure that can describe itself, and shows in a notebook without pyplot."""

    title = ""
    summary = ""

    def legend_below(self, entries: Sequence[tuple[Any, str]]) -> None:
        """In as few rows as fit the width."""
        letters = [len(words) + 8 + sum(ord(c) >= _WIDE for c in words) for _, words in entries]
        for rows in range(1, len(entries) + 1):
            columns = np.array_split(letters, -(-len(entries) // rows))
            if sum(column.max() for column in columns) <= 116:
                break
        handles: list[Artist] = [handle for handle, _ in entries]
        legend = self.legend(
            handles, ["-"] * len(entries), loc="outside lower center", ncols=len(columns)
        )
        # Set afterwards, as matplotlib would drop a name that starts with an underscore.
        for text, (_, words) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(words)

    def draw(self, renderer: Any) -> None:
        with _missing_glyphs_allowed():
            super().draw(renderer)

    def get_tightbbox(self, *args: Any, **kwargs: Any) -> Any:
        with _missing_glyphs_allowed():
            return super().get_tightbbox(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        return _saved(self, format="png")


def new_chart(case: str, title: str, summary: str, height_inches: float) -> Chart:
    chart = Chart(figsize=(WIDTH_INCHES, height_inches), layout="constrained")
    chart.title, chart.summary = title, summary
    chart.suptitle(f"{plain(case, 28)}: {title}", x=0.012, ha="left", size=10.5, weight="bold")
    return chart


def draws(needs: str, *kinds: Kind) -> Callable[[_Plot], _Plot]:
    """Make a figure function refuse other kinds of result, and draw in the common style."""

    def decorate(plot: _Plot) -> _Plot:
        @functools.wraps(plot)
        def styled(result: Any, **options: Any) -> Chart:
            if not isinstance(result, Presentable) or result.kind not in kinds:
                raise NothingToDrawError(
                    f"{plot.__name__} cannot draw this {type(result).__name__}. "
                    f"Give it the result of {needs}."
                )
            with _style():
                chart = plot(result, **options)
                _separate_thousands(chart)
            if result.in_kilo:
                _label_in_kilo(chart)
            return chart

        return cast("_Plot", styled)

    return decorate


class _ThousandsFormatter(ScalarFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        text = super().__call__(x, pos)
        return re.sub(r"(?<![.\d])\d{4,}", lambda whole: f"{int(whole[0]):,}", text)


def _separate_thousands(chart: Chart) -> None:
    for axes in chart.findobj(Axes):
        for axis in (axes.xaxis, axes.yaxis):
            if type(axis.get_major_formatter()) is ScalarFormatter:
                axis.set_major_formatter(_ThousandsFormatter())


def _label_in_kilo(chart: Chart) -> None:
    """Relabel each linear axis from MW to kW. The data that are drawn stay in MW."""
    for axis in (axis for axes in chart.axes for axis in (axes.xaxis, axes.yaxis)):
        words = axis.get_label_text()
        if kilo(words) != words and axis.get_scale() == "linear":
            axis.label.set_text(kilo(words))
            axis.set_major_formatter(lambda value, _: format_number(1e3 * value, ".10g"))


def as_svg(chart: Chart) -> bytes:
    return _saved(chart, format="svg", dpi=170, metadata=dict.fromkeys(_SVG_METADATA))


def plain(name: object, most: int = 22) -> str:
    """A user's name as figure text: short, on one line, and never read as mathtext."""
    words = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in printable(name))
    most -= sum(ord(char) >= _WIDE for char in words[:most]) // 2
    if len(words) > most:
        tail = most // 3  # Long names tend to differ at their ends.
        words = f"{words[: most - tail - 1]}…{words[len(words) - tail :]}"
    return words.replace("$", r"\$")


def floats(table: Table, column: str) -> Floats:
    """A column with NaN for whatever is missing or infinite."""
    values = np.array(table[column], dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def name_ticks(
    axis: Any,
    names: Sequence[object],
    most: int = 40,
    letters: int = 16,
    places: Floats | None = None,
) -> None:
    """Label the places (0, 1, 2...) with names, evenly thinned, and upright if they would touch."""
    step = -(-len(names) // most)
    texts = [plain(name, letters) for name in names[::step]]
    crowded = axis.axis_name == "x" and len(texts) * (max(map(len, texts)) + 0.7) > 84
    at = np.arange(len(names)) if places is None else places
    axis.set_ticks(at[::step], texts, rotation=90 if crowded else 0)
    if crowded:
        axis.figure.set_figheight(axis.figure.get_figheight() + 0.075 * max(map(len, texts)))


def ranked_buses(table: Table, column: str) -> tuple[Ints, list[Any]]:
    """The rows of the buses that have a value, from the lowest up, and their names."""
    values, names = floats(table, column), names_of(table)
    order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    return order, [names[bus] for bus in order]


def ranked_ticks(axes: Axes, buses: Sequence[object], by: str) -> None:
    """For buses drawn in order at 0, 1, 2...: their names if all fit, or else their ranks."""
    if len(buses) <= 40:
        name_ticks(axes.xaxis, buses)
        axes.set_xlabel(f"bus, in order of {by}")
    else:
        axes.set_xlabel(f"buses, from the lowest {by} to the highest")


def keep_range_readable(*panels: Axes, along: str = "y") -> None:
    """Widen a range that would otherwise magnify rounding noise."""
    for axes in panels:
        low, high = getattr(axes, f"get_{along}lim")()
        middle = (low + high) / 2
        least = max(1e-5 * abs(middle), 1e-6)
        if high - low < least:
            axes.set(**{f"{along}lim": (middle - least, middle + least)})


def scale_with_zero(axis: Any, values: Floats, floor: float) -> None:
    """A logarithmic axis from 0, on which anything under `floor` sits at the origin."""
    low = round(np.log10(floor))
    high = max(int(np.ceil(np.log10(np.nanmax([floor, *values])))), low + 1)
    name = axis.axis_name
    step = -(-(high - low) // (4 if name == "y" else 3))
    powers = range(low, high + step, step)
    settings: Mapping[str, Any] = {"linthresh": floor, "linscale": 0.7 * step}
    getattr(axis.axes, f"set_{name}scale")("symlog", **settings)
    getattr(axis.axes, f"set_{name}lim")(-0.3 * floor, 10.0 ** (powers[-1] + 0.2 * step))
    axis.set_ticks([0, *(10.0**p for p in powers)], ["0", *(f"{10.0**p:g}" for p in powers)])
    axis.set_ticks([], minor=True)


@contextmanager
def _missing_glyphs_allowed() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


@contextmanager
def _style() -> Iterator[None]:
    installed = set(fontManager.get_font_names())
    fonts = {"font.family": ["sans-serif", *(f for f in _FALLBACK_FONTS if f in installed)]}
    with matplotlib.style.context(["default", _STYLE | fonts]), _missing_glyphs_allowed():
        yield


def _saved(chart: Chart, **options: Any) -> bytes:
    buffer = io.BytesIO()
    with _style():
        chart.savefig(buffer, **options)
    return buffer.getvalue()
