"""The data in a MATLAB text file. Nothing is executed: a file that computes is refused."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import refusal, shown
from kronflow.io.tables.cells import plain_signs
from kronflow.model.errors import Fault, InputError
from kronflow.model.types import Floats

_STRING = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+\""""
_STRING_OR_REMARK = re.compile(rf"{_STRING}|[%#].*|\.\.\..*")
_CONTINUED = "\v"
"""Stands for the end of a line that goes on, so that lines can still be counted."""
_GAP = re.compile(r"[\s;,]*+")
_HEADER = re.compile(r"function\b[^\n;]*")
_IDLE = re.compile(
    r"(?:end(?:function)?|return|define_constants|clc|clear(?: all)?|mpc ?= ?struct(?:\(\))?"
    r"|\[[\w\s,~]*+\]\s*=\s*idx_\w+)(?=[ \t]*(?:[;,\n]|$))"
)
_TARGET = re.compile(r"([A-Za-z]\w*+(?:\.\w++)*+)[ \t\v]*+=[ \t\v]*+")
_VALUE = re.compile(
    rf"""(?:\[(?P<matrix>[^\[\]]*+)\](?P<turned>\.?')?|(?P<text>{_STRING})"""
    rf"""|\{{(?:{_STRING}|[^{{}}'"])*+\}}|(?P<scalar>[-+]?[\w.]++(?:[-+/][\d.]++)?))"""
    r"[ \t\v]*+(?:[;,\n]|$)"
)
_NUMBER = r"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?|inf|nan)"
_ENTRY = re.compile(rf"({_NUMBER})(?:/(?:({_NUMBER})|sqrt\(({_NUMBER})\)))?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Variable:
    """A matrix, a text, or None for a cell array or anything else that is not numbers."""

    value: Floats | str | None
    line: int | None = None
    row_lines: tuple[int, ...] = ()


def parse_matlab(text: str, file: str) -> dict[str, Variable]:
    """The literal values that the file assigns, by name, such as mpc.bus."""
    code = _without_remarks(text)
    variables: dict[str, Variable] = {}
    at, line = 0, 1

    def advance(to: int) -> None:
        nonlocal at, line
        line += code.count("\n", at, to) + code.count(_CONTINUED, at, to)
        at = to

    while True:
        gap = _GAP.match(code, at)
        advance(gap.end() if gap else at)
        if at == len(code):
            return variables
        if idle := (None if variables else _HEADER.match(code, at)) or _IDLE.match(code, at):
            if idle[0] == "return":
                return variables
            advance(idle.end())
            continue
        target = _TARGET.match(code, at)
        value = _VALUE.match(code, target.end()) if target else None
        if not target or not value or (value["scalar"] and _entry(value["scalar"]) is None):
            raise _code_refusal(code, at, line, file)
        advance(target.end())
        variables[target[1]] = _variable(value, target[1], line, file)
        advance(value.end())


def _without_remarks(text: str) -> str:
    def strip(match: re.Match[str]) -> str:
        return {"%": "", "#": "", ".": _CONTINUED}.get(match[0][0], match[0])

    lines, depth = [], 0
    for line in text.replace(_CONTINUED, " ").split("\n"):
        if depth or "%" in line or "#" in line or "..." in line:
            depth += line.strip() == "%{"
            kept = "" if depth else _STRING_OR_REMARK.sub(strip, line)
            depth -= depth > 0 and line.strip() == "%}"
            line = kept
        line = plain_signs(line)
        lines.append(line if line.endswith(_CONTINUED) else line + "\n")
    return "".join(lines)


def _code_refusal(code: str, at: int, line: int, file: str) -> InputError:
    """Point at the statement that alters the data, rather than at those that prepare for it."""
    target = _TARGET.match(code, at)
    if target and code.startswith("[", target.end()) and code.find("]", at) < 0:
        return refusal(f"{target[1]} is never closed with ]. Is the file cut short?", file, line)
    altering = re.compile(r"(?<![\w.])\w++\.\w++\([^=\n]{0,200}\)\s*=(?!=)").search(code, at)
    if altering:
        line += code.count("\n", at, altering.start()) + code.count(
            _CONTINUED, at, altering.start()
        )
        at = altering.start()
    statement = shown(code[at : at + 200].split("\n")[0].strip())
    what = "is code that can alter the data" if altering else "is not a plain assignment of data"
    return refusal(
        f"line {line} {what}: {statement}. kronflow never runs a file. Run it in MATLAB or "
        "Octave, and write the result with savecase or save.",
        file,
        line,
    )


def _variable(value: re.Match[str], name: str, line: int, file: str) -> Variable:
    if value["text"]:
        return Variable(value["text"][1:-1], line)
    body = value["scalar"] or value["matrix"]
    if body is None or "'" in body or '"' in body:
        return Variable(None, line)
    rows, row_lines, at = [], [], line
    for text in body.replace(",", " ").split("\n"):
        for row in text.split(";"):
            if entries := row.split():
                rows.append(entries)
                row_lines.append(at)
            at += row.count(_CONTINUED)
        at += 1
    limits.require_within(sum(map(len, rows)), limits.MAX_CELLS, "cells", file)
    matrix = _matrix(rows, row_lines, name, file, plain="_" not in body)
    if value["turned"]:
        return Variable(matrix.T, line)
    return Variable(matrix, line, tuple(row_lines))


def _matrix(
    rows: list[list[str]], lines: list[int], name: str, file: str, *, plain: bool
) -> Floats:
    if not rows:
        return np.zeros((0, 0))
    if plain:
        try:
            return np.array(rows, dtype=float)
        except ValueError:
            pass
    faults = []
    widths = [len(row) for row in rows]
    usual = int(np.bincount(widths).argmax())
    values = [[_entry(entry) for entry in row] for row in rows]
    for row, found, line in zip(rows, values, lines, strict=True):
        if None in found:
            entry = shown(row[found.index(None)])
            problem = f"{entry} in {name} is not a number, and code is never run. Write its value."
            faults.append(Fault(problem, file, line, str(found.index(None) + 1)))
        elif len(row) != usual:
            problem = f"this row of {name} has {len(row)} values, the others {usual}. Even them."
            faults.append(Fault(problem, file, line))
    if faults:
        raise InputError.from_faults(faults)
    return np.array(values, dtype=float)


def _entry(text: str) -> float | None:
    """A number, or one written as a fraction such as 50/3 or 12/sqrt(3)."""
    match = _ENTRY.fullmatch(text)
    if match is None:
        return None
    top, bottom, root = (float((p or "1").lower().replace("d", "e")) for p in match.groups())
    return top / (bottom * root**0.5) if bottom and root > 0 else None
