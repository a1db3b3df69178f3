"""Check the options that a user gives against their declarations."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from kronflow.model.errors import InputError, require_choice, suggest
from kronflow.model.options import OPTIONS, Option, names_in

_Group = TypeVar("_Group")
COMMITMENT_GAP = 1e-3
_WORDS_FOR_FALSE = ("false", "no", "off", "0")
_SYNONYMS = {"decimal": {".": "point", ",": "comma"}}


def require_known(given: Iterable[str], known: Iterable[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"Unknown option '{name}'. {suggest(name, known)}")


def with_given(group: _Group, given: Mapping[str, Any]) -> _Group:
    """The group with those of the options that belong to it. None means not given."""
    names = [name for name in names_in(group) if given.get(name) is not None]
    changes = {name: checked(OPTIONS[name], given[name]) for name in names}
    if changes.get("commit"):
        changes.setdefault("gap", COMMITMENT_GAP)
    return replace(group, **changes) if changes else group  # type: ignore[type-var]


def checked(option: Option, value: Any) -> Any:
    """The value in its plain form."""
    if option.kind in ("int", "float"):
        require_number(option, value)
    elif option.kind == "bool":
        if isinstance(value, str) and value.strip().casefold() in _WORDS_FOR_FALSE:
            raise InputError(f"Write {option.name}=False. The text {value!r} would count as true.")
        return bool(value)
    elif option.kind == "Range":
        return _range(option, value)
    elif option.kind == "Names":
        many = isinstance(value, Iterable) and not isinstance(value, str)
        names = (str(name).strip() for name in (value if many else _split(option, str(value))))
        return tuple(_word(option, name) for name in names if name)
    elif option.kind == "str" or (isinstance(value, str) and option.kind == "Data"):
        return _word(option, str(value))
    return value


def _range(option: Option, value: Any) -> tuple[float, float]:
    try:
        low, high = map(float, value.split(",") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        low = high = math.nan
    least, most = option.at_least or 0.0, option.at_most or math.inf
    if not least <= low < high <= most:
        raise InputError(
            f"{option.flag} must be two numbers from {least:g} to {most:g}, the lower one first, "
            f"not {value!r}."
        )
    return low, high


def _split(option: Option, text: str) -> list[str]:
    return text.split(",") if option.usage.endswith(" LIST") else [text]


def _word(option: Option, word: str) -> str:
    plain = _SYNONYMS.get(option.name, {}).get(word, word.casefold())
    if option.choices:
        require_choice(option.flag, plain, option.choices)
    return plain if plain in (*option.choices, *option.words) or "method" in option.name else word


def require_number(option: Option, value: object) -> None:
    kind = numbers.Integral if option.kind == "int" else numbers.Real
    number = float(value) if isinstance(value, kind) and not isinstance(value, bool) else math.nan
    rules = (
        ("of at least", option.at_least, number.__ge__),
        ("above", option.above, number.__gt__),
        ("at most", option.at_most, number.__le__),
    )
    bounds = [(words, bound, holds) for words, bound, holds in rules if bound is not None]
    if not (abs(number) < 1e15 and all(holds(bound) for _, bound, holds in bounds)):
        what = "whole" if option.kind == "int" else "finite"
        within = " and".join(f" {words} {bound:,.10g}" for words, bound, _ in bounds)
        raise InputError(f"{option.flag} must be a {what} number{within}, not {value!r}.")
