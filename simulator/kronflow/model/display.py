"""How results show themselves: one list of blocks, set as text or as HTML."""

from __future__ import annotations

import html
import math
import numbers
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from kronflow.model.table import FORMAT_VERSION, Table, jsonable
from kronflow.model.wording import spelled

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

    def __repr__(self) -> str:
        return as_text(self.blocks())

    def _repr_html_(self) -> str:
        return as_html(self.blocks())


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
                lines.append(printable(text))
            case Remark(text, tone):
                lines.append(_PREFIX.get(tone, "") + printable(_one_line(text)))
            case Facts(pairs):
                width = max((len(name) for name, _ in pairs), default=0)
                lines += [printable(f"{name:<{width}}  {value}") for name, value in pairs]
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
        return format(float(value), "z" + spec)
    return printable(value)


def _listing_lines(listing: Listing) -> list[str]:
    rows = listing.cells()
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    sides = [str.rjust if spec else str.ljust for _, spec in listing.shown.values()]
    lines = [
        "  ".join(side(c, w) for side, c, w in zip(sides, row, widths, strict=True)).rstrip()
        for row in rows
    ]
    return [line for line in (printable(listing.caption), *lines, listing.footer()) if line]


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
