"""What one cell means: a number, a label, or yes or no."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from kronflow.io.reading import shown
from kronflow.model.types import Floats, Label, NamedLabels

Cell: TypeAlias = str | float
"""Trimmed text, empty if the cell is blank, or a number that was stored as one."""

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet runs text that starts so, unless an apostrophe comes first."""

BLANKS = frozenset(("", "-", "--", "\u2013", "\u2014"))

_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-") | {"\u2019": "'"})
_EXPONENT = r"(?:[eE][-+]?\d{1,4})?"
_PLAIN = re.compile(rf"[-+]?\d++{_EXPONENT}")
_ORDINARY = re.compile(r"(?:-?[0-9]++(?:\.[0-9]++)?+(?:[eE][-+]?[0-9]{1,4})?+\0)*+")
_STYLES = {
    style: re.compile(
        rf"[-+]?(?:(?:\d++|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})++|[1-9]\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{mark}]\d*+)?|[{mark}]\d++){_EXPONENT}"
    )
    for style, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_YES = ("1", "true", "yes", "y", "on", "x", "wahr", "vrai", "verdadero", "ja", "oui")
_NO = ("0", "false", "no", "n", "off", "falsch", "faux", "falso", "nein", "non")


def plain_signs(text: str) -> str:
    """Text without typographic minus signs, spaces and digits."""
    if text.isascii():
        return text
    text = re.sub(r" ?\u00d7 ?10(?:\^|(?=[\u207b\u2212-]))", "e", text)
    return unicodedata.normalize("NFKC", re.sub(r"(?<=\d)[²³¹⁰-⁹]", "?", text)).translate(_SIGNS)


def ordinary_numbers(column: Sequence[Cell], mark: str = ".") -> Floats | None:
    """The whole column at once, if it holds nothing but numbers as a program writes them."""
    if set(map(type, column)) == {float}:
        return np.array(column)
    text = "\0".join(map(str, column)) + "\0"
    if mark == ",":
        text = "?" if "." in text else text.replace(",", ".")
    if not _ORDINARY.fullmatch(text):
        return None
    return np.array(list(map(float, text[:-1].split("\0"))))


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value with a decimal point and with a decimal comma, where each makes sense."""
    if not isinstance(cell, str):
        return dict.fromkeys(_STYLES, cell)
    text = plain_signs(cell)
    if _PLAIN.fullmatch(text):
        return dict.fromkeys(_STYLES, float(text))
    found = {}
    digits = text.replace(" ", "").replace("'", "")
    if _STYLES["point"].fullmatch(text):
        found["point"] = float(digits.replace(",", ""))
    if text.count(",") < 2 and _STYLES["comma"].fullmatch(text):
        found["comma"] = float(digits.replace(".", "").replace(",", "."))
    if not found and text.lower().lstrip("+-") in ("inf", "infinity", "\u221e"):
        return dict.fromkeys(_STYLES, float("-inf" if text[0] == "-" else "inf"))
    return found


def decimal_style(columns: Sequence[Sequence[Cell]], plausible: float) -> str | None:
    """The decimal mark that the cells prove, if they prove one and not the other."""
    texts = [column for column in columns if str in set(map(type, column))]
    has_comma = any("," in "".join(map(str, column)) for column in texts)
    marked = (
        c for column in texts for c in set(column) if isinstance(c, str) and ("." in c or "," in c)
    )
    proved: set[str] = set()
    for cell in marked:
        if "comma" in proved and "." not in str(cell) and str(cell).count(",") == 1:
            continue
        found = readings(cell)
        if len(found) > 1:
            found = {style: value for style, value in found.items() if abs(value) < plausible}
        if len(found) == 1:
            proved.update(found)
        if "point" in proved and not has_comma:
            break
    return proved.pop() if len(proved) == 1 else None


def to_number(cell: Cell, style: str | None) -> float:
    """The value of a cell; a ValueError says why it has none."""
    found = readings(cell)
    values = list(found.values())
    if not values or values[0] != values[0]:
        raise ValueError(f"{shown(cell)} is not a number. Write one.")
    if values[0] == values[-1]:
        return values[0]
    if style is None:
        raise ValueError(
            f"{shown(cell)} is ambiguous: {values[0]:g} or {values[1]:g}. "
            "Name the decimal mark with --decimal point or --decimal comma."
        )
    return found[style]


def to_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return str(int(cell)) if float(cell).is_integer() else repr(cell)


def to_label(cell: Cell) -> Label:
    text = unicodedata.normalize("NFC", to_text(cell))
    if text.startswith("'") and text.lstrip("' ").startswith(FORMULA_STARTS):
        text = text[1:]
    return int(text) if _INTEGER.fullmatch(text) else text


def counts_rows(values: list[Label]) -> bool:
    """Whether these are 0, 1, 2 or 1, 2, 3, and so on."""
    return any(values == list(range(first, first + len(values))) for first in (0, 1))


def to_flag(cell: Cell) -> bool:
    word = re.sub(r"[.,]0+$", "", to_text(cell).lower())
    if word not in _YES + _NO:
        raise ValueError(f"{shown(cell)} is neither yes nor no. Write 1 or 0.")
    return word in _YES


_Element = TypeVar("_Element")


class LabelIndex:
    """Finds a label as it is written, or else in the one spelling that comes close to it.

    Among `NamedLabels`, a name that only one of them has serves too.
    """

    def __init__(self, labels: Sequence[Label]) -> None:
        self.labels = labels
        self._exact = {str(label): place for place, label in enumerate(labels)}
        self._loose: dict[str, int | None] | None = None
        self._names = NameIndex(labels.names.items()) if isinstance(labels, NamedLabels) else None

    def find(self, label: Label) -> int | None:
        place = self._exact.get(str(label))
        if place is not None:
            return place
        if self._loose is None:
            self._loose = {}
            for place, key in enumerate(map(_loose_key, self.labels)):
                self._loose[key] = None if key in self._loose else place
        place = self._loose.get(_loose_key(label))
        if place is None and self._names and len(named := self._names.all_called(label)) == 1:
            return named[0]
        return place


class NameIndex(Generic[_Element]):
    """Unlike labels, names may repeat."""

    def __init__(self, named: Iterable[tuple[_Element, str]]) -> None:
        self._by_key: dict[str, list[tuple[_Element, str]]] = {}
        for element, name in named:
            self._by_key.setdefault(_loose_key(name), []).append((element, name))

    def all_called(self, name: Label) -> list[_Element]:
        """Those with exactly this name, or else those with one that comes close to it."""
        near = self._by_key.get(_loose_key(name), [])
        return [element for element, own in near if own == str(name)] or [pair[0] for pair in near]


def _loose_key(label: Label) -> str:
    text = re.sub(r"^(\d+)[.,]0+$", r"\1", str(label).casefold())
    return re.sub(r"(?<!\d)[\s:_]+|[\s:_]++(?!\d)", "", text)
