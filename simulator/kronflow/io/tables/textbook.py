"""Costs as textbooks print them: a, b and c, a formula, or heat input and a fuel price."""

from __future__ import annotations

import re
from functools import partial

import numpy as np

from kronflow.io.reading import shown
from kronflow.io.tables.cells import Cell, plain_signs, to_label, to_text
from kronflow.io.tables.records import Records
from kronflow.io.tables.schema import heading_key
from kronflow.model.types import Floats

POLYNOMIAL = ("c0", "c1", "c2", "c3")
_HEAT = ("h0", "h1", "h2", "h3")
_TERM = re.compile(
    r"(?P<sign>[-+]?)(?P<number>[\d.,]++(?:e[-+]?\d++)?)?"
    r"(?:\*?(?P<name>(?:p_?g?|x)_?[\di]*+)(?:\^(?P<power>[0-3])(?!\d))?)?(?=[-+]|$)"
)
_ENERGY = re.compile(r"btu|[gk]j|cal")


def settle_costs(records: Records) -> None:
    """Leave the table with its costs in the columns c0 to c3."""
    _settle_abc(records)
    for column, names in (("cost", POLYNOMIAL), ("heat", _HEAT)):
        for at, terms in records.parsed(column, partial(_polynomial, records)).items():
            if any(name in records and records.columns[name][at] != "" for name in names):
                records.fault(f"{names[0]} to {names[-1]} give this too. Keep one.", column, at)
            for name, value in zip(names, terms, strict=True):
                records.columns.setdefault(name, [""] * len(records))[at] = value
    if any(name in records for name in (*_HEAT, "fuel_price")):
        _price_heat(records)


def _settle_abc(records: Records) -> None:
    """Papers disagree on whether a is the constant; units in the headings or the option decide."""
    present = [name for name in "abc" if name in records]
    if not present:
        return
    keys = {name: heading_key(records.headings.get(name, "")) for name in "abc"}
    squared = [name for name in "ac" if "2" in keys[name]]
    order = records.reading.options.abc
    if len(squared) == 1:
        order = "quadratic-first" if squared == ["a"] else "constant-first"
    if order is None or len(present) < 3:
        cure = "Rename them c0 (constant), c1 and c2 (quadratic)"
        if len(present) == 3:
            cure += ", or use --abc constant-first or --abc quadratic-first"
        problem = "are ambiguous: a may be the constant or the quadratic term"
        records.fault(f"cost columns {', '.join(present)} {problem}. {cure}.")
        return
    in_money = re.search(r"[$\u20ac\u00a3]|usd|eur|rs\b", records.headings["b"].lower())
    priced = (
        "fuel_price" in records and not in_money and not any(n in records for n in (*_HEAT, "heat"))
    )
    names = _HEAT if priced or _ENERGY.search(" ".join(keys.values())) else POLYNOMIAL
    for old, new in zip("cba" if order == "quadratic-first" else "abc", names, strict=False):
        records.rename(old, new)


def _polynomial(records: Records, cell: Cell) -> list[float]:
    """The coefficients of a text such as 100 + 5P + 0.01P^2."""
    text = re.sub(
        r"(?<!10)(?<!\u207b)([²³])(?=\s*(?:[-+\u2212$]|$))", r"^\1", str(to_label(cell))[:300]
    )
    text = re.sub(r"([pP]_?[gG]?_?10)([²³])", r"\1^\2", text)
    text = plain_signs(text).lower().rpartition("=")[2].replace("**", "^")
    text = re.sub(r"\s|(?:\$|rs|m?mbtu|gj)/hr?$", "", re.sub("[\u00d7\u00b7]", "*", text))
    terms: dict[int, float] = {}
    names, at = set(), 0
    while at < len(text):
        term = _TERM.match(text, at)
        if term is None or not (term["number"] or term["name"]):
            break
        power = int(term["power"] or 1) if term["name"] else 0
        if power in terms:
            break
        terms[power] = records.number(term["sign"] + (term["number"] or "1"))
        names.add(term["name"])
        at = term.end()
    # P2 may be a square that has lost its raising, and a lone number a price per MWh or per hour.
    doubtful = max(terms, default=0) < 2 and any(str(name).endswith("2") for name in names)
    if at < len(text) or len(names - {None}) != 1 or doubtful:
        if to_text(cell) == "0":
            return [0.0] * 4
        raise ValueError(f"{shown(cell)} is no formula in P. Write it as 100 + 5P + 0.01P^2.")
    return [terms.get(power, 0.0) for power in range(4)]


def _price_heat(records: Records) -> None:
    """The cost of the fuel adds to any that c0 to c3 give, such as that of upkeep."""
    filled = np.array([records.filled(name) for name in _HEAT])
    burns, price = np.asarray(filled.any(axis=0)), records.numbers("fuel_price")
    priced = records.filled("fuel_price")
    records.check(burns & ~priced, "fuel_price", "heat needs the price of its fuel. Fill it in.")
    idle = priced & ~burns & (price != 0)
    records.check(idle, "fuel_price", "this needs the unit's heat, as h0, h1 and h2. Add it.")
    records.check(burns & ~filled[1], "h1", "this is empty or NaN. Fill it in.")
    keys = [heading_key(records.headings.get(name, "")) for name in (*_HEAT, "heat", "fuel_price")]
    if len({unit[-1] for key in keys for unit in _ENERGY.findall(key)}) > 1:
        records.fault("the heat and its price are in different units. Convert one.", "fuel_price")
    heat = [records.numbers(name, 0.0) for name in _HEAT]
    heat[1] = _per_mwh(records, heat[1])
    for name, heat_name, amounts in zip(POLYNOMIAL, _HEAT, heat, strict=True):
        if heat_name in records or name in records:
            costs = np.nan_to_num(records.numbers(name, 0.0) + price * amounts).tolist()
            before = records.columns.get(name, [""] * len(records))
            records.columns[name] = [
                new if used else old for new, old, used in zip(costs, before, burns, strict=True)
            ]


def _per_mwh(records: Records, rates: Floats) -> Floats:
    """10,000 Btu or kJ for each kWh are 10 MBtu or GJ for each MWh."""
    key = heading_key(records.headings.get("h1", ""))
    bare = key == "heatrate" and bool((rates >= 1000).any())
    if bare:
        words = (
            f"the heat rates of {records.name} are taken as Btu/kWh, with fuel priced by the MBtu."
        )
        records.reading.note("heat_rate_assumed", words)
    if not bare and "kwh" not in key:
        return rates
    records.check(
        (rates > 0) & (rates < 1000),
        "h1",
        "this is too small for Btu/kWh. Correct it, or use --decimal.",
    )
    return rates / 1000
