"""How a result is displayed: it gives one list of blocks, which is laid out as text or HTML."""

from __future__ import annotations

import html
import math
import numbers
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from kronflow.model.limit_digits import LimitDigits
from kronflow.model.number_formats import counted, format_number, format_quantity
from kronflow.model.table import FORMAT_VERSION, Table, jsonable
from kronflow.model.text_table import SCREEN_WIDTH, table_lines, wrap_words
from kronflow.model.wording import as_sentence, spelled

Kind = Literal[
    "dispatch", "factors", "loss factors", "loss formula", "audit", "schedule audit", "comparison",
    "curve", "emission curve", "schedule", "contingencies", "scenario", "catalogue",
]  # fmt: skip
_KILO_BELOW_MW = 1.0
_MEGA = re.compile(r"(?<![/\w])(?<!per\s)M(W|Wh|var|VA)\b(?!/| per| delivered)")
"""A unit of power or energy, but not in a rate such as "per MWh"."""
_CODE_COLUMNS = ("status", "kind", "cause")
"""Their cells are codes, such as locally_optimal, which are shown as words."""
Tone = Literal["plain", "good", "caution", "error", "warning", "violated", "note"]
"""A verdict is good, caution or error. A violated limit is a warning, but has its own tone if it
should have been enforced."""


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
            rows.append([_cell(n, self.table[n][row], s) for n, (_, s) in self.shown.items()])
        return rows

    def footer(self) -> str:
        hidden = len(self.table) - self.most
        if hidden <= 0:
            return ""
        return spelled(f"... and {counted(hidden, 'more row')}; --json gives them all")


Block = Title | Facts | Remark | Listing
_PREFIX = {"warning": "  warning: ", "violated": "  violated: ", "note": "Note: "}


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
        """Compute the values that need a further solve, which printing alone never starts."""

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        fields = self._fields()
        if "notes" in fields:
            fields["note_codes"] = [note.code for note in fields["notes"]]
        return {"format_version": FORMAT_VERSION, **jsonable(fields)}

    @cached_property
    def in_kilo(self) -> bool:
        """Whether the case is so small that people read it in kW. The data stay in MW."""
        attributes = ("unit_table", "period_table", "point_table", "sample_table", "table")
        tables = [getattr(self, name).columns for name in attributes if hasattr(self, name)]
        columns = [
            c[name] for c in tables for name in ("p_mw", "demand_mw", "generation_mw") if name in c
        ]
        sizes = np.abs(np.concatenate([[0.0], *(np.array(c, dtype=float) for c in columns)]))
        return bool(0 < np.nanmax(sizes) < _KILO_BELOW_MW)

    def amount(self, value: float, measure: str = "MW", spec: str = "") -> str:
        """A power or an energy with its unit, which is kW or kWh if the case is small."""
        if self.in_kilo:
            value, measure = 1e3 * value, kilo(measure)
        return f"{format_number(value, spec) if spec else format_quantity(value)} {measure}"

    def shown_blocks(self) -> list[Block]:
        return [
            self._showing_violations(self.scaled(block)) if isinstance(block, Listing) else block
            for block in self.blocks()
        ]

    def _showing_violations(self, listing: Listing) -> Listing:
        digits, table = LimitDigits(self), listing.table
        shown = {
            name: (heading, digits.spec(name, table[name][: listing.most], spec))
            for name, (heading, spec) in listing.shown.items()
        }
        return replace(listing, shown=shown)

    def scaled(self, listing: Listing) -> Listing:
        """Convert to kW, if the case is small, each column whose heading has MW or the like."""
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
    """Add a column of names after the labels, if the elements have names."""
    label, *others = shown.items()
    return dict([label, *[("name", ("name", ""))] * ("name" in table.columns), *others])


def note_remarks(notes: Sequence[str]) -> list[Remark]:
    return [Remark(as_sentence(text), "note") for text in notes]


def kilo(words: str) -> str:
    return _MEGA.sub(r"k\1", words)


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
                indent = " " * (4 if tone in ("warning", "violated") else 2)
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


def _cell(column: str, value: Any, spec: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if spec and isinstance(value, float) and math.isinf(value):
        return "none"
    if spec and isinstance(value, numbers.Real):
        return format_number(float(value), spec)
    return printable(value).replace("_", " ") if column in _CODE_COLUMNS else printable(value)


def _wrapped(text: str, first: str = "", later: str = "") -> list[str]:
    return wrap_words(printable(text), SCREEN_WIDTH, first, later)


def _listing_lines(listing: Listing) -> list[str]:
    lines = table_lines(listing.cells(), [bool(spec) for _, spec in listing.shown.values()])
    return [*_wrapped(listing.caption), *lines, *_wrapped(listing.footer())]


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
