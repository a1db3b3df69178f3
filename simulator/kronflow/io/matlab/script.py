"""The data that a MATLAB text file sets.

Nothing is handed to an interpreter. We work out assignments, arithmetic and `if` ourselves, and
refuse the rest: there is no loop, and no call outside a short list.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from kronflow.io.matlab.arrays import EMPTY, as_matrix
from kronflow.io.matlab.constants import DCLINE_FIELDS, INDEX_FUNCTIONS
from kronflow.io.matlab.expressions import CONTINUED, NAME, STRING, Expressions, Value, numeric
from kronflow.io.reading import refusal, shown
from kronflow.io.tables.cells import plain_signs
from kronflow.model.types import Floats

_STRING_OR_REMARK = re.compile(rf"{STRING}|[%#].*|\.\.\..*")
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


def parse_matlab(text: str, file: str) -> dict[str, Variable]:
    """The values that the file leaves behind, by name, such as mpc.bus."""
    script = _Script(_without_remarks(text))
    try:
        with np.errstate(all="ignore"):
            script.run()
    except ValueError as error:
        line = script.faulty_line or script.line()
        code = text.split("\n")[line - 1 : line] or [""]
        raise refusal(
            f"line {line}, {shown(code[0].strip())}, cannot be worked out: {error}. Correct it, or "
            "run the file in MATLAB or Octave and write the result with savecase or save.",
            file,
            line,
        ) from None
    return {
        name: Variable(as_matrix(value) if isinstance(value, np.ndarray) else value, *place)
        for name, value in script.names.items()
        if (place := script.places.get(name))
    }


class _Script(Expressions):
    def __init__(self, code: str) -> None:
        super().__init__(code)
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
            self.faulty_line = self.line() - 1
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
        start = self.at
        value = self.expression()
        if not self.live:
            return
        rows = self.literal[1] if value is self.literal[0] else ()
        if subscripts is not None:
            whole = numeric(whole)
            if numeric(value).size == 0 and self.code[start : self.at].strip().startswith("["):
                value = self.calculator.without(whole, subscripts)
            else:
                value = self.calculator.stored(whole, subscripts, numeric(value))
            line, rows = self.places.get(name, (line, ()))
            rows = rows if len(rows) == len(value) else ()
        elif isinstance(value, np.ndarray):
            self.calculator.spend(0 if rows else value.size)
            value = value.copy()  # Parts are replaced in place, so no two names may share one.
        self.names[name], self.places[name] = value, (line, rows)
        self.literal = (None, ())

    def _set_struct(self, name: str, fields: dict[str, Value]) -> None:
        if self.live:
            self.calculator.spend(len(self.names), 10)
            self.names = {k: v for k, v in self.names.items() if not k.startswith(f"{name}.")}
            self.names |= {f"{name}.{key}": value for key, value in fields.items()}


def _without_remarks(text: str) -> str:
    def strip(match: re.Match[str]) -> str:
        return {"%": "", "#": "", ".": CONTINUED}.get(match[0][0], match[0])

    lines, depth = [], 0
    for line in text.replace(CONTINUED, " ").split("\n"):
        if depth or "%" in line or "#" in line or "..." in line:
            depth += line.strip() == "%{"
            kept = "" if depth else _STRING_OR_REMARK.sub(strip, line)
            depth -= depth > 0 and line.strip() == "%}"
            line = kept
        line = plain_signs(line)
        lines.append(line if line.endswith(CONTINUED) else line + "\n")
    return "".join(lines)
