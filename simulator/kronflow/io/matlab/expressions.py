"""MATLAB expressions, worked out as they are read. A ValueError says why one is refused."""

from __future__ import annotations

import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from kronflow.io import limits
from kronflow.io.matlab.arrays import (
    EMPTY,
    FUNCTIONS,
    Calculator,
    Matrix,
    OversizeError,
    Subscript,
    as_matrix,
)
from kronflow.io.matlab.source import BLOCK_SIZE, CONTINUED, STRING, TEXT, count_rows
from kronflow.io.reading import shown


@dataclass(frozen=True)
class CellArray:
    """It is taken apart only if it is wanted, as a list of names is."""

    code: str

    def texts(self) -> list[list[str]] | None:
        """Its rows, if it holds nothing but text."""
        rows: list[list[str]] = [[]]
        for count, found in enumerate(_CELL_ENTRY.finditer(self.code)):
            if found[0] in ";\n":
                rows += [[]] if rows[-1] else []
            elif len(found[0]) > 1 and count < 10 * limits.MAX_UNITS:
                rows[-1].append(unquoted(found[0]))
            else:
                return None
        return [row for row in rows if row]


Value: TypeAlias = Matrix | str | CellArray | None
"""None stands for anything else that is not numbers."""

NAME = re.compile(r"[A-Za-z]\w*+(?:\.\w++)*+")

_SPACE = re.compile(r"[ \t\v]*+")
_NUMBER = re.compile(r"(?:\d++(?:\.(?![*/^'])\d*+)?|\.\d++)(?:[ed][-+]?\d++)?(?!\w)", re.I | re.A)
_BARE = rf"[-+]?{_NUMBER.pattern}(?=[ \t,]++[-+]?\.?\d)"
_BARE_NUMBERS = re.compile(rf"{_BARE}(?:[ \t,]++{_BARE}){{0,10000}}", re.I | re.A)
_CELLS = re.compile(rf"""\{{(?:{STRING}|[^{{}}'"]++)*+\}}""")
_CELL_ENTRY = re.compile(rf"{STRING}|[^ \t\v,]")
_PLAIN_NUMBER = re.compile(r"[^ \t\v,]++")
_PLAIN_ROW = re.compile(r"([-+.0-9eEInfNa \t\v,]++)(?:[;\n]|(?=\]))")
_ROW_GAP = re.compile(r"[\s;,]*+")
_LONE_COLON = re.compile(r":(?=[ \t\v]*+[,)])")
_BINARY = re.compile(r"\|\|?|&&?|[<>]=?|[=~]=|[-+:]|\.?[*/]")
_TIGHTNESS = {
    operator: level
    for level, operators in enumerate(
        ("||", "&&", "|", "&", "< <= > >= == ~=", ":", "+ -", "* / .* ./")
    )
    for operator in operators.split()
}
_CONSTANTS = {"pi": np.pi, "inf": np.inf, "nan": np.nan, "true": True, "false": False}


class Expressions:
    """A cursor in the code. While it is not `live`, it reads without working anything out."""

    def __init__(self, code: str) -> None:
        self.code, self.at = code, 0
        self.live = True
        self.names: dict[str, Value] = {}
        self.calculator = Calculator()
        self.literal: tuple[Value, tuple[int, ...]] = (None, ())
        """The last matrix that was written out, with the line of each row."""
        self.most_rows = 2 * limits.MAX_UNITS
        """Of a matrix that is written out. Costs may have two rows for each unit."""
        self.faulty_line: int | None = None
        self._counted = (0, 1)
        self._depth = self._steps = 0
        self._ends: list[int] = []

    def line(self) -> int:
        start, line = self._counted
        line += self.code.count("\n", start, self.at) + self.code.count(CONTINUED, start, self.at)
        self._counted = (self.at, line)
        return line

    def match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        found = pattern.match(self.code, self.at)
        self.at = found.end() if found else self.at
        return found

    def take(self, *marks: str, spaced: bool = True) -> str:
        """The first of these marks that comes next, or else nothing."""
        at = self._after_space() if spaced else self.at
        for mark in marks:
            if self.code.startswith(mark, at):
                self.at = at + len(mark)
                return mark
        return ""

    def step(self) -> None:
        self._steps += 1
        if self._steps > limits.MAX_STEPS:
            raise OversizeError(f"the file takes more than the limit of {limits.MAX_STEPS:,} steps")

    def worked_out(self, action: Callable[..., Matrix], *values: Value) -> Matrix:
        return action(*map(numeric, values)) if self.live else EMPTY

    def expression(self, tightness: int = 0, *, in_row: bool = False) -> Value:
        """In a row of a matrix, a space can part two entries: [1 -2] has two, and [1 - 2] one."""
        self._depth += 1
        if self._depth > limits.MAX_NESTING:
            raise ValueError(f"it is nested deeper than the limit of {limits.MAX_NESTING}")
        value = self._signed(lambda: self._power(in_row))
        while operator := self._operator(tightness, in_row):
            parts = [value, self.expression(_TIGHTNESS[operator] + 1, in_row=in_row)]
            if operator != ":":
                value = self._combined(operator, *parts)
                continue
            while self.take(":"):
                parts.append(self.expression(_TIGHTNESS[":"] + 1, in_row=in_row))
            value = self.worked_out(self.calculator.span, *parts)
        self._depth -= 1
        return value

    def subscripts(self, whole: Matrix | None) -> list[Subscript]:
        """What follows an opening bracket: indices into `whole`, or a function's arguments."""
        found: list[Subscript] = []
        while not self.take(")"):
            if found and not self.take(","):
                raise self.unexpected()
            self.match(_SPACE)
            if (whole is not None or not self.live) and self.match(_LONE_COLON):
                found.append(None)
                continue
            outer = len(self._ends)
            if whole is not None:
                self._ends.append(whole.shape[1] if found else self._first_end(whole))
            found.append(self.worked_out(lambda value: value, self.expression()))
            del self._ends[outer:]
        return found

    def unexpected(self) -> ValueError:
        rest = self.code[self.at : self.at + 40].strip(" \t\v").split("\n")[0]
        return ValueError(f"{shown(rest)} is not understood" if rest else "it breaks off")

    def _first_end(self, whole: Matrix) -> int:
        """`end` in a first index is the last row, unless that index is the only one."""
        depth = 0
        for mark in re.finditer(r"[][(),]", self.code[self.at : self.at + 2000]):
            depth += (mark[0] in "([") - (mark[0] in ")]")
            if depth < 0 or (depth == 0 and mark[0] == ","):
                return whole.size if depth < 0 else len(whole)
        return -1

    def _after_space(self) -> int:
        space = _SPACE.match(self.code, self.at)
        return space.end() if space else self.at

    def _operator(self, tightness: int, in_row: bool) -> str:
        found = _BINARY.match(self.code, self._after_space())
        if found is None or _TIGHTNESS[found[0]] < tightness:
            return ""
        is_sign = found[0] in "+-" and not self.code[found.end() : found.end() + 1].isspace()
        if in_row and is_sign and found.start() > self.at:
            return ""
        self.step()
        self.at = found.end()
        return found[0]

    def _combined(self, operator: str, left: Value, right: Value) -> Matrix:
        return self.worked_out(lambda a, b: self.calculator.combine(operator, a, b), left, right)

    def _signed(self, operand: Callable[[], Value]) -> Value:
        signs = []
        while sign := self.take("-", "+", "~"):
            self.step()
            signs.append(sign)
        value = operand()
        for sign in reversed(signs):
            operator, number = {"-": ("*", -1), "+": ("*", 1), "~": ("==", 0)}[sign]
            value = self._combined(operator, as_matrix(number), value)
        return value

    def _power(self, in_row: bool) -> Value:
        value = self._operand(in_row)
        while True:
            if self.take("'", ".'", spaced=False):
                self.step()
                value = self.worked_out(np.transpose, value)
            elif operator := self.take("^", ".^"):
                self.step()
                value = self._combined(operator, value, self._signed(lambda: self._operand(in_row)))
            else:
                return value

    def _operand(self, in_row: bool) -> Value:
        self.match(_SPACE)
        if found := self.match(_NUMBER):
            return as_matrix(_number(found[0]))
        self.step()
        if found := self.match(NAME):
            return self._named(found[0], called=bool(self.take("(", spaced=not in_row)))
        if found := self.match(TEXT):
            return unquoted(found[0])
        if found := self.match(_CELLS):
            return CellArray(found[0][1:-1])
        if self.take("["):
            return self._matrix()
        if self.take("("):
            value = self.expression()
            if self.take(")"):
                return value
        raise self.unexpected()

    def _named(self, name: str, *, called: bool) -> Value:
        if not self.live:
            if called:
                self.subscripts(None)
            return EMPTY
        if name in self.names:
            if not called:
                return self.names[name]
            whole = numeric(self.names[name])
            return self.calculator.part(whole, self.subscripts(whole))
        if called and name in FUNCTIONS:
            return self.calculator.call(name, list(map(numeric, self.subscripts(None))))
        if not called and name == "end" and self._ends and self._ends[-1] >= 0:
            return as_matrix(self._ends[-1])
        if not called and name.lower() in _CONSTANTS:
            return np.array([[_CONSTANTS[name.lower()]]])
        raise ValueError(f"{shown(name)} is neither set above nor a function that kronflow knows")

    def _matrix(self) -> Value:
        rows: list[Any] = []
        lines, opened = [], self.line()
        if self._depth == 1 and self.live:
            end = self.code.find("]", self.at)
            if end - self.at > self.most_rows:
                self._require_rows(count_rows(self.code, self.at, end), opened)
        while self.match(_ROW_GAP) and not self.take("]"):
            if self.at == len(self.code):
                self.faulty_line = opened
                raise ValueError("a matrix is never closed with ], as if the file were cut short")
            lines.append(self.line())
            rows.append(self._row())
            self._require_rows(len(rows), opened)
        if not self.live or any(row is None for row in rows):
            return None
        widths = [len(row) if isinstance(row, array) else row.shape[1] for row in rows]
        usual = Counter(filter(None, widths)).most_common(1) or [(0, 0)]
        for line, width in zip(lines, widths, strict=True):
            if width not in (0, usual[0][0]):
                self.faulty_line = line
                raise ValueError(f"this row has {width} values, and the others {usual[0][0]}")
        if rows and all(isinstance(row, array) for row in rows):
            matrix = np.frombuffer(bytearray().join(rows)).reshape(len(rows), -1)
        else:
            matrix = self.calculator.joined([np.atleast_2d(row) for row in rows], 0)
        self.literal = (matrix, tuple(lines) if len(lines) == len(matrix) else ())
        return matrix

    def _require_rows(self, count: int, line: int) -> None:
        if count > self.most_rows and self.live:
            self.faulty_line = line
            raise OversizeError(f"this matrix has more than the limit of {self.most_rows:,} rows")

    def _row(self) -> array[float] | Matrix | None:
        """Nearly every row of a case is bare numbers, which need no parsing as expressions."""
        if plain := _PLAIN_ROW.match(self.code, self.at):
            start, end = plain.span(1)
            words: Iterable[str]
            if end - start > BLOCK_SIZE:
                words = (word[0] for word in _PLAIN_NUMBER.finditer(self.code, start, end))
            else:
                words = plain[1].replace(",", " ").split()
            try:
                numbers = array("d", map(float, words))
            except ValueError:
                pass
            else:
                self.calculator.spend(len(numbers))
                self.at = plain.end()
                return numbers
        entries = [self._entries()]
        while True:
            parted = self.code[self.at : self.at + 1].isspace()
            parted = bool(self.take(",")) or parted
            self.match(_SPACE)
            if self.code[self.at : self.at + 1] in ("", ";", "\n", "]"):
                break
            if not parted:
                raise self.unexpected()
            entries.append(self._entries())
        if not self.live or not all(isinstance(entry, np.ndarray) for entry in entries):
            return None
        return self.calculator.joined(list(map(numeric, entries)), 1)

    def _entries(self) -> Value:
        """The next entry of a row that has arithmetic in it, or a run of its bare numbers."""
        if run := self.match(_BARE_NUMBERS):
            return as_matrix(list(map(_number, _PLAIN_NUMBER.findall(run[0]))))
        return self.expression(in_row=True)


def _number(text: str) -> float:
    return float(text.lower().replace("d", "e"))


def unquoted(text: str) -> str:
    return text[1:-1].replace(2 * text[0], text[0])


def numeric(value: Value) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise ValueError("it calculates with text or cells")
    return value
