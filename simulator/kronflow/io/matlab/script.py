"""The data that a MATLAB text file sets.

Nothing is handed to an interpreter. We work out assignments, arithmetic and `if` ourselves, and
refuse the rest: there is no loop, and no call outside a short list.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np

from kronflow.io import limits
from kronflow.io.matlab.arrays import EMPTY, OversizeError, as_matrix
from kronflow.io.matlab.constants import DCLINE_FIELDS, INDEX_FUNCTIONS
from kronflow.io.matlab.expressions import NAME, CellArray, Expressions, Value, numeric
from kronflow.io.matlab.source import blocks_of, code_in
from kronflow.io.reading import refusal, shown
from kronflow.model.types import Floats

_LINE = re.compile(r"([^\n\v]{0,200})[^\n\v]*+[\n\v]?")
_GAP = re.compile(r"[\s;,]*+")
_ENDED = r"(?=[ \t\v]*+(?:[;,\n]|$))"
_END = re.compile(_ENDED)
_HEADER = re.compile(r"function\b[^\n;]*")
_COMMAND = re.compile(
    rf"(return|define_constants|clc|clear|close|format)(?: (?:all|long|short))?{_ENDED}"
)
_BRANCHING = re.compile(r"(if|elseif|else|end)(?:if|function)?\b")
_BLOCK = re.compile(r"(?:for|parfor|while|do|switch|try|function|global)\b")
_INDEX_NAMES = re.compile(r"\[([\w\s,~]*+)\]\s*+=\s*+(idx_\w++)(?:\(\))?")
_ASSIGNED = re.compile(r"[ \t\v]*+(?:=|\([^\n]{0,2000}?\)[ \t\v]*+=)")
_STRUCT = re.compile(rf"[ \t\v]*+(struct|idx_dcline)(?:\(\))?{_ENDED}")


@dataclass(frozen=True, eq=False)
class Variable:
    """A matrix, a text, or None for a cell array or anything else that is not numbers."""

    value: Floats | str | None
    line: int | None = None
    row_lines: tuple[int, ...] = ()
    file: str | None = None
    """Where each matrix of a case has a file of its own."""
    texts: Callable[[], list[list[str]] | None] | None = None
    """For a cell array: gives its rows, or None if it holds anything but text."""


def parse_matlab(
    text: str | Iterable[str], file: str, most_rows: Mapping[str, int] | None = None
) -> dict[str, Variable]:
    """The values that the file leaves behind, by name, such as mpc.bus.

    The text may come in blocks of whole lines. `most_rows` goes by the last part of a name.
    """

    def most_rows_of(name: str) -> int:
        return (most_rows or {}).get(name.rpartition(".")[2], 2 * limits.MAX_UNITS)

    code = code_in(blocks_of(text) if isinstance(text, str) else text, file, most_rows_of)
    script = _Script(code, most_rows_of)
    try:
        with np.errstate(all="ignore"):
            script.run()
    except OversizeError as error:
        line = script.faulty_line or script.line()
        raise refusal(f"{error}. Use a smaller input.", file, line) from None
    except ValueError as error:
        line = script.faulty_line or script.line()
        quoted = next((found[1] for found in islice(_LINE.finditer(code), line - 1, None)), "")
        raise refusal(
            f"line {line}, {shown(quoted.strip())}, cannot be worked out: {error}. Correct it, or "
            "run the file in MATLAB or Octave and write the result with savecase or save.",
            file,
            line,
        ) from None
    return {
        name: _variable(value, *place)
        for name, value in script.names.items()
        if (place := script.places.get(name))
    }


def _variable(value: Value, line: int, row_lines: tuple[int, ...]) -> Variable:
    if isinstance(value, CellArray):
        return Variable(None, line, texts=value.texts)
    return Variable(as_matrix(value) if isinstance(value, np.ndarray) else value, line, row_lines)


class _Script(Expressions):
    def __init__(self, code: str, most_rows_of: Callable[[str], int]) -> None:
        super().__init__(code)
        self._most_rows_of = most_rows_of
        self.places: dict[str, tuple[int, tuple[int, ...]]] = {}
        """The line of each variable that the file itself sets, and those of its rows."""
        self._open_ifs: list[tuple[bool, bool]] = []
        """Whether the code around each is live, and whether one of its branches was taken."""

    def run(self) -> None:
        while self.match(_GAP) and self.at < len(self.code):
            self.step()
            if not self.places and self.match(_HEADER):
                continue
            if found := self.match(_BRANCHING):
                self._branch(found[1])
                continue
            if found := self.match(_BLOCK):
                raise ValueError(f"{found[0]} is code that kronflow does not run")
            if found := self.match(_COMMAND):
                if self.live and found[1] == "return":
                    return
                self._command(found[1])
            elif found := self.match(_INDEX_NAMES):
                self._name_columns(found[1].replace(",", " ").split(), found[2])
            else:
                self._assign()
            if not self.match(_END):
                raise self.unexpected()
        if self._open_ifs:
            self.faulty_line = self.line() - self.code.endswith("\n")
            raise ValueError("an if has no end")

    def _branch(self, word: str) -> None:
        if word == "if":
            self._open_ifs.append((self.live, False))
        elif not self._open_ifs:
            if word != "end":
                raise ValueError(f"{word} has no if")
            return
        around, taken = self._open_ifs.pop()
        self.live = around and (word == "end" or not taken)
        if word in ("if", "elseif"):
            condition = self.worked_out(as_matrix, self.expression())
            if np.isnan(condition).any():
                raise ValueError("its condition is NaN")
            self.live = bool(condition.size and condition.all())
        if word != "end":
            self._open_ifs.append((around, taken or self.live))

    def _command(self, word: str) -> None:
        if word == "define_constants":
            for function, columns in INDEX_FUNCTIONS.items():
                self._name_columns(list(columns), function)
        elif word == "clear" and self.live:
            self.names.clear()

    def _name_columns(self, names: list[str], function: str) -> None:
        """They go by their order, as in MATLAB, whatever the file calls them."""
        if function not in INDEX_FUNCTIONS:
            raise ValueError(f"{shown(function)} is not a function that kronflow knows")
        for name, place in zip(names, INDEX_FUNCTIONS[function].values(), strict=False):
            self.step()
            if self.live:
                self.names[name] = as_matrix(place)

    def _assign(self) -> None:
        line, target = self.line(), self.match(NAME)
        if target is None:
            raise self.unexpected()
        name = target[0]
        whole = self.names.get(name, EMPTY) if self.live else EMPTY
        if self.live and name not in self.names and not _ASSIGNED.match(self.code, self.at):
            raise ValueError("it is no assignment")
        subscripts = self.subscripts(numeric(whole)) if self.take("(") else None
        if not self.take("="):
            if self.live or subscripts is None:
                raise ValueError("it is no assignment")
            return
        if subscripts is None and (struct := self.match(_STRUCT)):
            fields = DCLINE_FIELDS if struct[1] == "idx_dcline" else {}
            self._set_struct(name, {key: as_matrix(place) for key, place in fields.items()})
            return
        start, self.most_rows = self.at, self._most_rows_of(name)
        value = self.expression()
        if not self.live:
            return
        rows = self.literal[1] if value is self.literal[0] else ()
        if subscripts is not None:
            whole = numeric(whole) if name in self.names else EMPTY.astype(numeric(value).dtype)
            if numeric(value).size == 0 and self.code[start : self.at].strip().startswith("["):
                value = self.calculator.without(whole, subscripts)
            else:
                value = self.calculator.stored(whole, subscripts, numeric(value))
            line, rows = self.places.get(name, (line, ()))
            rows = rows if len(rows) == len(value) else ()
        elif isinstance(value, np.ndarray):
            self.calculator.spend(0 if rows else value.size)
            # Parts are replaced in place, so no two names may share one.
            value = value if rows else value.copy()
        self.names[name], self.places[name] = value, (line, rows)
        self.literal = (None, ())

    def _set_struct(self, name: str, fields: dict[str, Value]) -> None:
        if self.live:
            self.calculator.spend(len(self.names), 10)
            self.names = {k: v for k, v in self.names.items() if not k.startswith(f"{name}.")}
            self.names |= {f"{name}.{key}": value for key, value in fields.items()}
