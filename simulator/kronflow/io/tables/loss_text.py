"""A loss formula typed as an equation: PL = 0.00003 P1^2 + 0.00009 P2^2."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import refusal, shown
from kronflow.io.tables.cells import LabelIndex, plain_signs, to_label, to_number
from kronflow.io.tables.loss_matrix import Coefficients
from kronflow.model.errors import name_some
from kronflow.model.options import ReadOptions
from kronflow.model.types import Label
from kronflow.model.wording import naming

_Polynomial: TypeAlias = dict[tuple[str, ...], float]
"""Coefficients by the outputs that they multiply: ("1", "2") for P1 P2, and () for the constant."""

_EXAMPLE = "PL = 0.00003 P1^2 + 0.00009 P2^2"
_OUTPUT = (
    r"P_?G?_?(?P<number>\d+)|P_?G?[(\[{](?P<bracketed>[^()\[\]{}]+)[)\]}]|P_(?P<name>[^\W_]\w*)"
)
_TOKEN = re.compile(
    rf"\s*(?:(?P<output>{_OUTPUT})|(?P<value>[\d.,]+(?:e[-+]?\d+)?)|(?P<sign>[-+*^()]))", re.I
)
_START = re.compile(r"[\"']?(?:P_? ?L(?:oss(?:es)?)?|loss(?:es)?|L)\b[^=\n]{0,20}=", re.I)
_SQUARE = re.compile(r"P_?G?_?\d+ ?(?:\^|\*\*|\u00b2)", re.I)
_IN_SYMBOLS = re.compile(r"(?<![\w(\[{])(?:P'?|Pi ?)?B(?:_?[\dij]+|P)?(?![a-z])")
_PER_UNIT = re.compile(r"[(\[]?\b(?:p\.?u\b\.?|per unit)[)\]]?", re.I)
_MW = re.compile(r"[(\[]?\bMW\b[)\]]?", re.I)
_MOST_CHARACTERS = 100_000


def is_equation(text: str) -> bool:
    """Whether the text starts with one. A matrix may have the general formula as its title."""
    lines = [line.strip() for line in text[:2000].splitlines() if line.strip() and line[:2] != "# "]
    if not lines or _IN_SYMBOLS.search(lines[0]):
        return False
    first = unicodedata.normalize("NFKC", lines[0].replace("\u00b2", "^2"))
    return bool(_SQUARE.search(first) or _START.match(first))


def typed_formula(
    text: str, file: str, labels: Sequence[Label], options: ReadOptions
) -> Coefficients:
    """P is in MW, as in a cost formula, unless the text says pu or `--loss-base-mva` is given.

    A unit that the formula does not name causes no loss.
    """
    limits.require_within(len(text), _MOST_CHARACTERS, "characters in an equation", file)
    lines = [line.strip(" \t;,\"'") for line in text.splitlines() if not line.startswith("# ")]
    text = _in_ascii(" ".join(lines))
    base = (
        None
        if _PER_UNIT.search(text)
        else 1.0
        if _MW.search(text)
        else options.loss_base_mva or 1.0
    )
    try:
        if text.count("=") > 1:
            raise ValueError("it has more than one equation")
        right_side = _MW.sub("", _PER_UNIT.sub("", text.rpartition("=")[2]))
        terms = _Parser(right_side.strip(" ."), options.decimal).whole()
    except (ValueError, OverflowError) as error:
        problem = (
            f"the loss formula cannot be read: {str(error).rstrip('.')}. Write it as {_EXAMPLE}."
        )
        raise refusal(problem, file) from None
    place = _places({name for outputs in terms for name in outputs}, labels, file)
    b, b0 = np.zeros((len(labels), len(labels))), np.zeros(len(labels))
    for outputs, value in terms.items():
        if outputs:
            (b if len(outputs) == 2 else b0)[tuple(place[name] for name in outputs)] += value
    return Coefficients(file, b, b0, terms.get((), 0.0), base, labels)


def _in_ascii(text: str) -> str:
    text = re.sub("[\u207b\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+", r"^\g<0>", text)
    text = plain_signs(re.sub("[\u00d7\u00b7\u22c5]", "*", text)).replace("**", "^")
    return re.sub(r"(?<=\d) ?[x*] ?10 ?\^ ?\(?(-?\d+)(?:(?<=\d)\)(?=\s*[*Pp]))?", r"e\1", text)


def _places(names: set[str], labels: Sequence[Label], file: str) -> dict[str, int]:
    """P1 is the unit labelled 1 or G1, or else the first row of the table."""
    index = LabelIndex(labels)
    spellings = [{name: index.find(to_label(stem + name)) for name in names} for stem in ("", "G")]
    if not any(isinstance(label, int) for label in labels):
        rows = LabelIndex(range(1, len(labels) + 1))
        if all(place is None for found in spellings for place in found.values()):
            spellings.append({name: rows.find(name) for name in names})
    best = min(spellings, key=lambda found: list(found.values()).count(None))
    if unknown := sorted(name for name, place in best.items() if place is None):
        problem = naming(unknown, "the loss formula names unknown [unit|units] {}.")
        raise refusal(f"{problem} Choose from: {name_some(labels)}; write a square as P1^2.", file)
    return {name: place for name, place in best.items() if place is not None}


class _Parser:
    """Sums of products of numbers, outputs and bracketed sums, each perhaps squared."""

    def __init__(self, text: str, decimal: str | None) -> None:
        self._decimal = decimal or ("point" if "." in text else None)
        self._tokens: list[re.Match[str]] = []
        at = 0
        while at < len(text):
            if (token := _TOKEN.match(text, at)) is None:
                raise ValueError(f"{shown(text[at:].strip())} is no number or output")
            self._tokens.append(token)
            at = token.end()
        self._tokens.reverse()

    def whole(self) -> _Polynomial:
        terms = self._sum(depth=0)
        if self._tokens:
            raise ValueError(f"{shown(self._tokens[-1][0].strip())} is out of place")
        if not all(abs(value) <= limits.MAX_MAGNITUDE for value in terms.values()):
            raise ValueError("a coefficient is too large")
        return terms

    def _take(self, signs: str) -> str | None:
        sign = self._tokens[-1]["sign"] if self._tokens else None
        return self._tokens.pop()["sign"] if sign and sign in signs else None

    def _sum(self, depth: int) -> _Polynomial:
        if depth > limits.MAX_NESTING:
            raise ValueError("its brackets are nested too deeply")
        total: _Polynomial = defaultdict(float)
        sign = self._take("+-") or "+"
        while sign:
            for outputs, value in self._product(depth).items():
                total[outputs] += value if sign == "+" else -value
            sign = self._take("+-") or ""
        return total

    def _product(self, depth: int) -> _Polynomial:
        """A number needs its *, since the 2 of P1 2 may be an exponent, pasted as plain text."""
        product = self._factor(depth)
        while self._take("*") or (
            self._tokens and (self._tokens[-1]["output"] or self._tokens[-1]["sign"] == "(")
        ):
            product = _times(product, self._factor(depth))
        return product

    def _factor(self, depth: int) -> _Polynomial:
        if self._take("("):
            base = self._sum(depth + 1)
            if not self._take(")"):
                raise ValueError("a bracket is never closed")
        elif not self._tokens or self._tokens[-1]["sign"]:
            raise ValueError("a term is missing")
        elif (token := self._tokens.pop())["value"]:
            base = {(): to_number(token["value"], self._decimal)}
        else:
            base = {((token["number"] or token["bracketed"] or token["name"]).strip(),): 1.0}
        if not self._take("^"):
            return base
        if not self._tokens or self._tokens.pop()["value"] != "2":
            raise ValueError("its only power can be a square")
        return _times(base, base)


def _times(left: _Polynomial, right: _Polynomial) -> _Polynomial:
    if len(left) * len(right) > _MOST_CHARACTERS:
        raise ValueError("it has too many terms")
    product: _Polynomial = defaultdict(float)
    for first, a in left.items():
        for second, b in right.items():
            if len(first + second) > 2:
                raise ValueError("it has a term of more than the second degree")
            product[first + second] += a * b
    return product
