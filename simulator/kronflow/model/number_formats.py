"""Numbers for people to read: with thousands separators, and only the digits that mean something.

JSON, CSV files and the attributes of a result keep every digit.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from typing import SupportsInt

from kronflow.model.wording import naming

NOISE = 1e-9
"""A number below this is rounding error, and is shown as 0."""
_COEFFICIENT_SPECS = (".4e", ".6e")


def format_number(value: float, spec: str) -> str:
    """Format by `spec`, such as ".2f". Only a loss coefficient may be smaller than `NOISE`."""
    if abs(value) < NOISE and spec not in _COEFFICIENT_SPECS and spec[-1] != "f":
        return "0"
    if spec[-1] == "g" and 1 <= abs(value) < 1e15 and "e" in format(value, spec):
        spec = ".0f"  # 1,250,000 is easier to read than 1.25e+06.
    return format(value, "z," + spec.lstrip(","))


def decimals_for(size: float, digits: int, most: int) -> int:
    """How many decimals, up to `most`, give a number of this size `digits` significant digits."""
    if not math.isfinite(size) or abs(size) < NOISE:
        return most
    return max(0, min(most, digits - 1 - math.floor(math.log10(abs(size)))))


def format_money(value: float) -> str:
    """A cost: 0.7570, 1,135.28 or 3,729,195."""
    size = abs(value)
    return format_number(value, ".0f" if size >= 1e6 else ".4f" if 5e-5 <= size < 1 else ".2f")


def format_price(value: float) -> str:
    """A price or a shadow price: 3.4516, 24.352 or 1,035.20."""
    return format_number(value, f".{max(2, decimals_for(value, 5, 4))}f")


def format_quantity(value: float) -> str:
    """A power, an energy or a mass: 0, 13.076, 368.42 or 126,800."""
    return format_number(value, f".{decimals_for(value, 5, 3)}f") if abs(value) >= NOISE else "0"


def told_apart(value: float, limit: float, spec: str = ".6g") -> tuple[str, str]:
    """A value and the limit that it violates, with enough digits to show that it does.

    The value is formatted by `spec` if that is enough. The limit has no trailing zeros.
    """
    for extra in range(17):
        shown = f"{value:z.{int(spec[1:-1]) + extra}{spec[-1]}}", f"{limit:z.{6 + extra}g}"
        difference = float(shown[0]) - float(shown[1])
        if not abs(value - limit) > 0 or difference * (value - limit) > 0:
            break
    return _with_separators(shown[0]), _with_separators(shown[1])


def format_gap(gap: float) -> str:
    """A relative optimality gap: 4.87%, or 7.0e-09 where a percentage would be mostly zeros."""
    return f"{gap:.2%}" if gap >= 1e-4 else format_number(gap, ".1e")


def each_of(noun: str, names: Collection[object], most: int = 5) -> str:
    """A subject that takes a singular verb: "unit 3", or "each of units 3, 4 and 7"."""
    each = "Each" if noun[0].isupper() else "each"
    return (
        listed(noun, names) if len(names) == 1 else f"{each} of {listed(noun.lower(), names, most)}"
    )


def listed(noun: str, names: Iterable[object], most: int = 8) -> str:
    """Names after their noun: "unit 3", or "buses 3, 4 and 7"."""
    plural = noun + ("es" if noun.endswith(("s", "ch")) else "s")
    return naming(names, f"[{noun}|{plural}] {{}}", most)


def counted(count: SupportsInt, singular: str, plural: str = "") -> str:
    """A count with its noun: "1 outage" or "1,250 outages"."""
    return f"{int(count):,} {singular if count == 1 else plural or singular + 's'}"


def _with_separators(number: str) -> str:
    whole, point, decimals = number.partition(".")
    return f"{int(whole):,}{point}{decimals}" if whole[-4:].isdigit() and len(whole) > 3 else number
