"""The code in MATLAB text, without its comments, and measured before any of it is worked out.

Text comes in blocks of whole lines, so that a large file is never in memory twice.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import refusal
from kronflow.io.tables.cells import plain_signs

CONTINUED = "\v"
"""Stands for the end of a line that goes on, so that lines can still be counted."""
STRING = r"""'(?<![\w\])}.']')(?:[^'\n]++|'')*+'|"(?:[^"\n]++|"")*+\""""
TEXT = re.compile(STRING)
BLOCK_SIZE = 2**20

_CODE = re.compile(rf"""(?:[^%#.'"]++|{STRING}|\.(?!\.\.)|['"])*+""")
_COMMENT = re.compile(r"[%#].*")
_ASSIGNED = re.compile(r"([\w.]+)\s*=\s*$")
_OPENS, _CLOSES = ("%{", "#{"), ("%}", "#}")
_PIECE = 2**15
_GAP, _DIGIT, _SIGN, _EXPONENT, _LETTER, _OPERATOR = range(6)


def _character_kinds() -> bytes:
    kinds = bytearray([_GAP]) * 256
    for kind, characters in (
        (_LETTER, bytes(range(ord("A"), ord("Z") + 1)) + bytes(range(ord("a"), ord("z") + 1))),
        (_DIGIT, b"0123456789._IN"),  # Inf and NaN are numbers.
        (_SIGN, b"+-"),
        (_EXPONENT, b"eE"),
        (_OPERATOR, b"*/^~&|<>=:('[{"),
    ):
        for character in characters:
            kinds[character] = kind
    return bytes(kinds)


_KINDS = _character_kinds()


def blocks_of(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + BLOCK_SIZE) + 1 or len(text)
        yield text[start:end]
        start = end


def code_in(blocks: Iterable[str], file: str, most_rows: Callable[[str], int]) -> str:
    """`most_rows` gives the limit for the matrix of a name."""
    code, comments, cells, steps = "", _Comments(file), 0, 0
    open_matrix, rows = None, 0
    for block in blocks:
        kept = comments.removed_from(block)
        del block
        more_cells, more_steps = _sizes(kept, limits.MAX_CELLS - cells, limits.MAX_STEPS - steps)
        cells, steps = cells + more_cells, steps + more_steps
        sizes = [(cells, limits.MAX_CELLS, "cells"), (steps, limits.MAX_STEPS, "steps")]
        start, end = kept.rfind("["), kept.rfind("]")
        if start != end:
            named = _ASSIGNED.search(kept[max(start - 80, 0) : start]) if start > end else None
            open_matrix, rows = named and named[1], 0
        if open_matrix:
            rows += count_rows(kept, start + 1, len(kept))
            sizes.append((rows, most_rows(open_matrix), f"rows in {open_matrix}"))
        for count, limit, what in sizes:
            if count > limit:
                problem = f"it has more than the limit of {limit:,} {what}. Use a smaller input."
                raise refusal(problem, file)
        code += kept
    return code


def count_rows(code: str, start: int, end: int) -> int:
    """The rows of a matrix that is written out in this stretch of code."""
    rows, ended = 0, True
    for at in range(start, end, _PIECE):
        piece = _ascii(code[at : min(at + _PIECE, end)]).translate(None, b" \t\v,")
        characters = np.frombuffer(piece, np.uint8)
        ends = np.append(ended, (characters == ord(";")) | (characters == ord("\n")))
        rows, ended = rows + int(np.count_nonzero(ends[:-1] & ~ends[1:])), ends[-1]
    return rows


def _ascii(text: str) -> bytes:
    return text.encode("ascii", "replace")


def _sizes(code: str, most_numbers: int, most_steps: int) -> tuple[int, int]:
    """The numbers, and the names and operators, each of which takes a step."""
    if "'" in code or '"' in code:
        code = TEXT.sub("0", code)
    numbers = steps = 0
    for at in range(0, len(code), _PIECE):
        piece = (code[at - 1] if at else " ") + code[at : at + _PIECE]
        kinds = np.frombuffer(_ascii(piece).translate(_KINDS), np.uint8)
        before, here = kinds[:-1], kinds[1:]
        starts = (before == _GAP) | (before == _OPERATOR)
        numbers += int(np.count_nonzero(starts & ((here == _DIGIT) | (here == _SIGN))))
        takes_step = (
            (here == _OPERATOR)
            | (starts & ((here == _LETTER) | (here == _EXPONENT)))
            | ((here == _SIGN) & ~starts & (before != _EXPONENT))
            | ((before == _SIGN) & (here == _GAP))
        )
        steps += int(np.count_nonzero(takes_step))
        if numbers > most_numbers or steps > most_steps:
            break
    return numbers, steps


class _Comments:
    def __init__(self, file: str) -> None:
        self._file, self._lines = file, 0
        self._depth = 0
        self._continues = self._opened_beside_code = False

    def removed_from(self, block: str) -> str:
        block = block.replace(CONTINUED, " ")
        first, self._lines = self._lines + 1, self._lines + block.count("\n")
        commented = "%" in block or "#" in block
        marks = ("...", "'", '"', "{", "}") if commented else ("...",)
        if not (self._depth or self._continues or any(mark in block for mark in marks)):
            return plain_signs(_COMMENT.sub("", block) if commented else block)
        lines = block.removesuffix("\n").split("\n")
        return "".join(self._code_of(line, number) for number, line in enumerate(lines, first))

    def _code_of(self, line: str, number: int) -> str:
        bare = line.strip()
        if self._depth or bare.startswith(("%", "#")):
            if bare in _CLOSES and not self._depth and self._opened_beside_code:
                raise refusal(
                    "this ends a block comment that starts beside code, which Octave skips and "
                    "MATLAB runs. Put its %{ on a line of its own.",
                    self._file,
                    number,
                )
            self._depth = max(self._depth + (bare in _OPENS) - (bare in _CLOSES), 0)
            return CONTINUED if self._continues else "\n"
        self._continues = False
        if "%" in line or "#" in line or "..." in line:
            code = _CODE.match(line)
            end = code.end() if code else 0
            self._continues = line.startswith("...", end)
            self._opened_beside_code |= line[end:].rstrip() in _OPENS
            line = line[:end]
        return plain_signs(line) + (CONTINUED if self._continues else "\n")
