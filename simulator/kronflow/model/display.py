"""How results show themselves: one list of blocks, set as text or as HTML."""

from __future__ import annotations

import html
import math
import numbers
import re
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from kronflow.model.table import FORMAT_VERSION, Table, jsonable
from kronflow.model.wording import spelled

Kind = Literal[
    "dispatch", "factors", "loss factors", "loss formula", "audit", "schedule audit", "comparison",
    "curve", "emission curve", "schedule", "contingencies", "scenario", "catalogue",
]  # fmt: skip
SCREEN_WIDTH = 80
NOISE = 1e-9
"""A figure below this is rounding, and is shown as 0."""
_KILO_BELOW_MW = 1.0
_MEGA = re.compile(r"(?<![/\w])(?<!per\s)M(W|Wh|var|VA)\b(?!/| per| delivered)")
"""A unit of power or energy, unless something is per that unit."""
_NARROWEST_TEXT = 14
Tone = Literal["plain", "good", "caution", "error", "warning", "broken"]
"""A verdict is good, caution or error. The last two are for single limits."""


@dataclass(frozen=True)
class Title:
    text: str


@dataclass(frozen=True)
class Facts:
    """Pairs of a name and its value in words."""

    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Remark:
    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Listing:
    """Part of a table. `shown` maps a column to its heading and its number format."""

    table: Table
    shown: Mapping[str, tuple[str, str]]
    caption: str = ""
    most: int = 60

    def cells(self) -> list[list[str]]:
        """The headings, then the rows."""
        rows = [[printable(heading) for heading, _ in self.shown.values()]]
        for row in range(min(len(self.table), self.most)):
            rows.append([_cell(self.table[name][row], s) for name, (_, s) in self.shown.items()])
        return rows

    def footer(self) -> str:
        hidden = len(self.table) - self.most
        return spelled(f"... and {hidden} more rows; --json gives them all") if hidden > 0 else ""


Block = Title | Facts | Remark | Listing
_PREFIX = {"warning": "  warning: ", "broken": "  broken: "}


class Presentable(ABC):
    """The result of a study: it prints well, and turns into JSON and tables."""

    kind: ClassVar[Kind]

    @abstractmethod
    def blocks(self) -> list[Block]:
        """What a reader sees."""

    @abstractmethod
    def tables(self) -> dict[str, Table]:
        """The tables to save, by file name without its ending."""

    @abstractmethod
    def _fields(self) -> dict[str, Any]:
        """The JSON keys; the values may still be arrays, tables and dataclasses."""

    def work_out_extras(self) -> None:  # noqa: B027 (most results have none)
        """Find the figures that need a further solve. Printing shows only those that are known."""

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        fields = self._fields()
        if "notes" in fields:
            fields["note_codes"] = [note.code for note in fields["notes"]]
        return {"format_version": FORMAT_VERSION, **jsonable(fields)}

    @cached_property
    def in_kilo(self) -> bool:
        """Whether the case is so small that people read it in kW. The data stay in MW."""
        homes = ("unit_table", "period_table", "point_table", "sample_table", "table")
        tables = [getattr(self, name).columns for name in homes if hasattr(self, name)]
        columns = [
            c[name] for c in tables for name in ("p_mw", "demand_mw", "generation_mw") if name in c
        ]
        sizes = np.abs(np.concatenate([[0.0], *(np.array(c, dtype=float) for c in columns)]))
        return bool(0 < np.nanmax(sizes) < _KILO_BELOW_MW)

    def amount(self, value: float, measure: str = "MW", spec: str = ".3f") -> str:
        if self.in_kilo:
            value, measure = 1e3 * value, kilo(measure)
        return f"{format_number(value, spec)} {measure}"

    def shown_blocks(self) -> list[Block]:
        return [self.scaled(b) if isinstance(b, Listing) else b for b in self.blocks()]

    def scaled(self, listing: Listing) -> Listing:
        """In kW, if the case is small. A column goes by the unit in its heading."""
        if not self.in_kilo:
            return listing
        columns, shown = dict(listing.table.columns), dict(listing.shown)
        for name, (heading, spec) in listing.shown.items():
            if spec and (heading != kilo(heading) or name.startswith("p_mw:")):
                columns[name] = 1e3 * np.array(columns[name], dtype=float)
                shown[name] = kilo(heading), spec
        return replace(listing, table=Table(columns), shown=shown)

    def __repr__(self) -> str:
        return as_text(self.shown_blocks())

    def _repr_html_(self) -> str:
        return as_html(self.shown_blocks())


def with_names(table: Table, shown: Mapping[str, tuple[str, str]]) -> dict[str, tuple[str, str]]:
    """The elements' own names follow their labels, if they have any."""
    label, *others = shown.items()
    return dict([label, *[("name", ("name", ""))] * ("name" in table.columns), *others])


def note_remarks(notes: Sequence[str]) -> list[Remark]:
    return [Remark(f"Note: {text}") for text in notes]


def kilo(words: str) -> str:
    return _MEGA.sub(r"k\1", words)


def format_number(value: float, spec: str) -> str:
    """Coefficients, which are printed to many digits, may be truly tiny."""
    is_noise = abs(value) < NOISE and spec not in (".4e", ".6e")
    return "0" if is_noise and spec[-1] != "f" else format(value, "z" + spec)


def printable(text: object) -> str:
    """Text with control characters spelt out, so that a name cannot steer the terminal."""
    words = str(text)
    if words.isprintable():
        return words
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cf", "Cs") else char
        for char in words
    )


def as_text(blocks: Sequence[Block]) -> str:
    lines: list[str] = []
    for previous, block in zip([None, *blocks], blocks, strict=False):
        if previous is not None and not (
            isinstance(previous, Remark) and isinstance(block, Remark)
        ):
            lines.append("")
        match block:
            case Title(text):
                lines += _wrapped(text, "", "  ")
            case Remark(text, tone):
                indent = " " * (4 if tone in _PREFIX else 2)
                for line in text.split("\n") if tone == "caution" else [_one_line(text)]:
                    lines += _wrapped(line, _PREFIX.get(tone, ""), indent)
            case Facts(pairs):
                width = max((len(name) for name, _ in pairs), default=0)
                for name, value in pairs:
                    lines += _wrapped(value, printable(f"{name:<{width}}  "), " " * (width + 2))
            case Listing():
                lines += _listing_lines(block)
    return "\n".join(lines)


def as_html(blocks: Sequence[Block]) -> str:
    parts = []
    for block in blocks:
        match block:
            case Title(text):
                parts.append(_tag("h3", text))
            case Remark(text, tone):
                parts.append(_tag("p", _PREFIX.get(tone, "").lstrip() + _one_line(text), tone))
            case Facts(pairs):
                rows = "".join(f"<tr>{_tag('th', a)}{_tag('td', b)}</tr>" for a, b in pairs)
                parts.append(f'<table class="facts">{rows}</table>')
            case Listing():
                parts.append(_listing_html(block))
    return "\n".join(parts)


def _one_line(text: str) -> str:
    """A note may quote an error that runs over several lines."""
    return " ".join(line.strip() for line in text.split("\n"))


def _cell(value: Any, spec: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if spec and isinstance(value, numbers.Real):
        return format_number(float(value), spec)
    return printable(value)


def _wrapped(text: str, first: str, later: str) -> list[str]:
    """A flag or a path is never broken."""
    return textwrap.wrap(
        printable(text),
        SCREEN_WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _listing_lines(listing: Listing) -> list[str]:
    """To fit the screen, the headings are folded first, then the widest texts. No word is split."""
    rows, specs = listing.cells(), [spec for _, spec in listing.shown.values()]
    columns = list(zip(*rows, strict=True))
    widths = [max(map(len, column)) for column in columns]
    folded = [max(map(len, (*column[0].split(), *column[1:], " "))) for column in columns]
    longest_words = [max(map(len, " ".join(column).split()), default=1) for column in columns]
    narrowed = [
        w if spec else min(w, max(word, _NARROWEST_TEXT))
        for w, word, spec in zip(folded, longest_words, specs, strict=True)
    ]
    for least in (folded, narrowed):
        for _ in range(sum(widths) + 2 * (len(widths) - 1) - SCREEN_WIDTH):
            spare = np.subtract(widths, least)
            widths[spare.argmax()] -= int(spare.max() > 0)
    rows.insert(1, ["-" * width for width in widths])
    sides, lines = [str.rjust if spec else str.ljust for spec in specs], []
    for number, row in enumerate(rows):
        cells = [
            [c] if len(c) <= w else textwrap.wrap(c, w, break_on_hyphens=False)
            for c, w in zip(row, widths, strict=True)
        ]
        height = max(map(len, cells))
        blanks = [[""] * (height - len(cell)) for cell in cells]
        parts = [c + b if number else b + c for c, b in zip(cells, blanks, strict=True)]
        for line in zip(*parts, strict=True):
            lines.append(
                "  ".join(s(c, w) for s, c, w in zip(sides, line, widths, strict=True)).rstrip()
            )
    return [*_wrapped(listing.caption, "", ""), *lines, *_wrapped(listing.footer(), "", "")]


def _listing_html(listing: Listing) -> str:
    kinds = ["number" if spec else "text" for _, spec in listing.shown.values()]
    rows = [
        "".join(_tag("td" if i else "th", c, kind) for c, kind in zip(row, kinds, strict=True))
        for i, row in enumerate(listing.cells())
    ]
    caption = _tag("caption", listing.caption) if listing.caption else ""
    footer = _tag("p", listing.footer()) if listing.footer() else ""
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="listing"><table>{caption}{body}</table></div>{footer}'


def _tag(name: str, text: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{html.escape(printable(text))}</{name}>"
