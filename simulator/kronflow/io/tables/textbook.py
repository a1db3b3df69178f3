"""Costs as textbooks print them: a, b and c, a formula, or heat input and a fuel price."""

from __future__ import annotations

import math
import re
from functools import partial

import numpy as np

from kronflow.io.reading import shown
from kronflow.io.tables.cells import Cell, plain_signs, readings, to_label, to_text
from kronflow.io.tables.measures import GJ_PER_MBTU
from kronflow.io.tables.records import Records
from kronflow.io.tables.schema import heading_key

POLYNOMIAL = ("c0", "c1", "c2", "c3")
_HEAT = ("h0", "h1", "h2", "h3")
_TERM = re.compile(
    r"(?P<sign>[-+]?)(?P<number>[\d.,]++(?:e[-+]?\d++)?)?"
    r"(?:\*?(?P<name>(?:p_?g?|x)_?[\di]*+)(?:\^(?P<power>[0-3])(?!\d))?)?(?=[-+]|$)"
)
_ENERGY = re.compile(r"btu|[gkm]j|cal|therm")
_INCREMENTAL = re.compile(r"increm|marginal|lambda|\u03bb|\b(?:ic|mc|ihr)[\di_]*\b|\bd\w+ ?/ ?dp")
_UNIT_AFTER = re.compile(r"[(\[]?(?:[$\u20ac\u00a3\u20b9]|rs\.?|m?mbtu|gj)/(mw-?)?hr?[)\]]?$")
_FORMULAS = {
    "cost": POLYNOMIAL,
    "incremental_cost": POLYNOMIAL,
    "heat": _HEAT,
    "incremental_heat": _HEAT,
}


def resolve_cost_columns(records: Records) -> None:
    """Leave the table with its costs in the columns c0 to c3."""
    _resolve_abc(records)
    _move_marginal_formulas(records)
    if any(name in records for name in (*_HEAT, "heat", "incremental_heat")):
        _match_heat_units(records)
    for name in (*POLYNOMIAL, *_HEAT):
        records.convert(name)
    for column, names in _FORMULAS.items():
        for at, terms in records.parsed(column, partial(_coefficients, records, column)).items():
            given = dict(zip(names[-len(terms) :], terms, strict=True))
            if any(name in records and records.columns[name][at] != "" for name in given):
                problem = f"{next(iter(given))} to {names[-1]} give this too. Keep one."
                records.fault(problem, column, at)
            for name, value in given.items():
                records.columns.setdefault(name, [""] * len(records))[at] = value
            if len(terms) < len(names):
                _default_to_no_constant(records, names[0], at)
    if any(name in records for name in (*_HEAT, "fuel_price")):
        _price_heat(records)
    _check_units_of_cells(records)


def _default_to_no_constant(records: Records, name: str, at: int) -> None:
    if name not in records.headings:
        words = f"The incremental curves of {records.name} were integrated with no no-load term"
        records.reading.note("incremental_integrated", f"{words}; a column {name} adds one.")
        records.columns.setdefault(name, [""] * len(records))[at] = 0.0


def _move_marginal_formulas(records: Records) -> None:
    """A column headed "Marginal cost" is c1, unless it holds formulas."""
    if "c1" not in records or "incremental_cost" in records:
        return
    has_formula = any(re.search(r"\d ?\*? ?[pP]", to_text(cell)) for cell in records.columns["c1"])
    if has_formula and _INCREMENTAL.search(records.headings["c1"].lower()):
        records.sizes.pop("c1", None)
        records.rename("c1", "incremental_cost")


def _check_units_of_cells(records: Records) -> None:
    for name in ("charge_efficiency", "discharge_efficiency"):
        if records.sizes.get(name, 1.0) != 1:
            problem = "the heading says %, so this is below 1 %. Write 90 for 90 %."
            records.check(records.numbers(name) <= 0.01, name, problem)
    for name, unit in (("piecewise", "MW:cost per hour"), ("capability", "MW:Mvar:Mvar")):
        if re.search(
            r"(?i)(?<![a-z])(?:[kg](?:w|var)|mwh|p\.?u)|%", records.headings.get(name, "")
        ):
            records.fault(f"these points are read as {unit}. Convert and rename them.", name)


def _coefficients(records: Records, column: str, cell: Cell) -> list[float]:
    """Four coefficients of a total, or the last three from the integral of an incremental curve.

    The column, its heading or the formula's left side may say that it is incremental. A curve per
    MWh that is not called so could as well be an average.
    """
    written = plain_signs(to_text(cell)[:300]).lower()
    named = " ".join((column, records.headings[column].lower(), written.rpartition("=")[0]))
    incremental = bool(_INCREMENTAL.search(named))
    stated, after = records.stated.get(column), _UNIT_AFTER.search(written.replace(" ", ""))
    per_mwh = (stated and ("power", -1) in stated.powers) or (after and after[1])
    if per_mwh and not incremental:
        raise ValueError(
            f"{shown(cell)} is per MWh, and a total is per hour. If it is the incremental curve, "
            f"call the column incremental_{column}."
        )
    if incremental and after and not after[1]:
        raise ValueError(
            f"{shown(cell)} is per hour, and an incremental curve is per MWh. Correct it."
        )
    size = records.sizes.get(column, 1.0)
    if not incremental:
        return [size * term for term in _polynomial(records, cell)]
    slope = [records.number(cell), 0, 0, 0] if readings(cell) else _polynomial(records, cell)
    if slope[3]:
        raise ValueError(f"{shown(cell)} is cubic, and its integral would be quartic. Refit it.")
    return [size * term / power for power, term in enumerate(slope[:3], 1)]


def _resolve_abc(records: Records) -> None:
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
    text = _UNIT_AFTER.sub("", re.sub(r"\s", "", re.sub("[\u00d7\u00b7]", "*", text)))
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
    # P2 may be P^2 with its superscript lost, and a lone number a price per MWh or per hour.
    ambiguous = max(terms, default=0) < 2 and any(str(name).endswith("2") for name in names)
    if at < len(text) or len(names - {None}) != 1 or ambiguous:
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
    heat = [records.numbers(name, 0.0) for name in _HEAT]
    for name, heat_name, amounts in zip(POLYNOMIAL, _HEAT, heat, strict=True):
        if heat_name in records or name in records:
            costs = np.nan_to_num(records.numbers(name, 0.0) + price * amounts).tolist()
            before = records.columns.get(name, [""] * len(records))
            records.columns[name] = [
                new if used else old for new, old, used in zip(costs, before, burns, strict=True)
            ]


def _match_heat_units(records: Records) -> None:
    """Give the heat columns the factors that put them in the unit of the fuel's price.

    A heading that states no unit shares that of the price, or else that of the other heat columns.
    """
    columns = [name for name in (*_HEAT, "heat", "incremental_heat") if name in records]
    stated = {
        name: records.stated[name] for name in ("fuel_price", *columns) if name in records.stated
    }
    stated = {name: unit for name, unit in stated.items() if not math.isnan(unit.heat_gj)}
    common_gj = GJ_PER_MBTU
    for name, unit in list(stated.items())[:1]:
        # 10,000 Btu or kJ for each kWh go with fuel that is priced by the MBtu or the GJ.
        common_gj = unit.heat_gj * (1e6 if "kwh" in unit.text and name != "fuel_price" else 1)
    if "fuel_price" in stated:
        records.sizes["fuel_price"] = _rounded(records.sizes["fuel_price"] * common_gj)
    for name in columns:
        if name in stated:
            records.sizes[name] = _rounded(records.sizes[name] / common_gj)
    if "h1" in stated and "kwh" in stated["h1"].text and stated["h1"].heat_gj < 1e-5:
        rates = records.numbers("h1") / records.sizes["h1"]
        problem = "this is too small for a heat rate per kWh. Correct it, or use --decimal."
        records.check((rates > 0) & (rates < 500), "h1", problem)
    elif heading_key(records.headings.get("h1", "")) == "heatrate":
        _assume_heat_rate_unit(records)


def _assume_heat_rate_unit(records: Records) -> None:
    rates = records.numbers("h1")
    if (rates >= 1000).any():
        words = "are taken as Btu/kWh, with fuel priced by the MBtu, or as kJ/kWh with the GJ."
        records.reading.note("heat_rate_assumed", f"The heat rates of {records.name} {words}")
        problem = "this is too small for Btu/kWh. Correct it, or use --decimal."
        records.check((rates > 0) & (rates < 1000), "h1", problem)
        records.sizes["h1"] = 1e-3


def _rounded(size: float) -> float:
    """A unit that was converted there and back leaves the numbers exactly as they are."""
    return float(f"{size:.12g}")
