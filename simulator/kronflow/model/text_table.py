"""Lay out a table as lines of text that fit the terminal. No word or number is ever split."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Sequence

import numpy as np

SCREEN_WIDTH = 80
_WIDTH_WITHOUT_TERMINAL = 120
_NARROWEST_TEXT = 14
_GAP = "  "


def wrap_words(text: str, width: int, first: str = "", later: str = "") -> list[str]:
    """Break lines only at spaces, so that flags, paths and time stamps stay whole."""
    return textwrap.wrap(
        text,
        width,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )


def table_lines(rows: Sequence[Sequence[str]], is_number: Sequence[bool]) -> list[str]:
    """The first row holds the headings.

    A table that is wider than the terminal is printed in parts, which each repeat the first column.
    """
    columns = list(zip(*rows, strict=True))
    available = max(SCREEN_WIDTH, shutil.get_terminal_size((_WIDTH_WITHOUT_TERMINAL, 0)).columns)
    for count in range(1, max(len(columns), 2)):
        parts = [[0, *part] for part in np.array_split(np.arange(1, len(columns)), count)]
        widths = [_widths([columns[k] for k in p], [is_number[k] for k in p]) for p in parts]
        if max(map(_total, widths)) <= available:
            break
    lines: list[str] = []
    for part, own_widths in zip(parts, widths, strict=True):
        cells = [[row[k] for k in part] for row in rows]
        lines += ["", *_lines(cells, own_widths, [is_number[k] for k in part])]
    return lines[1:]


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _widths(columns: Sequence[Sequence[str]], is_number: Sequence[bool]) -> list[int]:
    """To fit the screen, the headings are wrapped first, and then the widest columns of text."""
    widths = [max(1, *map(len, column)) for column in columns]
    headings_wrapped = [max(map(len, (*c[0].split(), *c[1:], " "))) for c in columns]
    longest_words = [max(map(len, " ".join(column).split()), default=1) for column in columns]
    texts_wrapped = [
        width if number else min(width, max(word, _NARROWEST_TEXT))
        for width, word, number in zip(headings_wrapped, longest_words, is_number, strict=True)
    ]
    for least in (headings_wrapped, texts_wrapped):
        for _ in range(_total(widths) - SCREEN_WIDTH):
            spare = np.subtract(widths, least)
            widths[spare.argmax()] -= int(spare.max() > 0)
    return widths


def _lines(rows: list[list[str]], widths: list[int], is_number: list[bool]) -> list[str]:
    aligns, lines = [str.rjust if number else str.ljust for number in is_number], []
    for position, row in enumerate([rows[0], ["-" * width for width in widths], *rows[1:]]):
        cells = [[c] if len(c) <= w else wrap_words(c, w) for c, w in zip(row, widths, strict=True)]
        blanks = [[""] * (max(map(len, cells)) - len(cell)) for cell in cells]
        # Headings sit on the rule below them, and other cells hang from the top of their row.
        padded = [c + b if position else b + c for c, b in zip(cells, blanks, strict=True)]
        for line in zip(*padded, strict=True):
            aligned = (align(c, w) for align, c, w in zip(aligns, line, widths, strict=True))
            lines.append(_GAP.join(aligned).rstrip())
    return lines
