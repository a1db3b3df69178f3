"""Units of measure: the one that a heading states, and its conversion to the column's own.

A unit is a factor times powers of base quantities, so ct/kWh is 10 money / (MW h). Headings are
free text, in which most short symbols are also words. A symbol such as kW or $ therefore counts
wherever it stands, but one such as t, min or A only in brackets, or joined to another by / or per.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

_Powers = frozenset[tuple[str, int]]
GJ_PER_MBTU = 1.05505585262
_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_CURRENCIES = (
    "$ \u20ac \u00a3 \u00a5 \u20b9 us$ a$ usd eur euro euros dollar dollars gbp inr cny jpy chf "
    "aud cad nzd dkk nok sek pln czk huf brl zar"
)
_SIZES: dict[str, dict[str, float]] = {
    "power": {
        prefix + symbol: size
        for prefix, size in _PREFIXES.items()
        for symbol in ("w", "we", "wp", "va", "var", "vr")
    }
    | {"watt watts": 1e-6, "kilowatt kilowatts": 1e-3, "megawatt megawatts": 1.0, "hp": 7.457e-4},
    "time": {
        "h hr hrs hour hours": 1.0,
        "min mins minute minutes": 1 / 60,
        "s sec second seconds": 1 / 3600,
        "d day days": 24.0,
        "week": 168.0,
        "month yr year": math.nan,
    },
    "money": {
        f"{_CURRENCIES} rs rm r kr": 1.0,
        "\u00a2 c ct cts cent cents eurocent eurocents p pence paise ore \u00f8re \u00f6re": 1e-2,
        "mill mills": 1e-3,
        "k$ $k k\u20ac k\u00a3 kusd keur teur": 1e3,
        "m$ $m m\u20ac m\u00a3 musd meur": 1e6,
    },
    "mass": {
        "t ton tons tonne tonnes": 1.0,
        "kg": 1e-3,
        "g": 1e-6,
        "kt": 1e3,
        "lb lbs": 4.5359237e-4,
        "shortton shorttons": 0.90718474,
    },
    "heat": {
        "gj": 1.0,
        "mj": 1e-3,
        "kj": 1e-6,
        "mbtu mmbtu": GJ_PER_MBTU,
        "therm": GJ_PER_MBTU / 10,
        "kbtu": GJ_PER_MBTU / 1e3,
        "btu": GJ_PER_MBTU / 1e6,
        "gcal mkcal": 4.1868,
        "mcal": 4.1868e-3,
        "kcal": 4.1868e-6,
    },
    "voltage": {"kv": 1.0, "v volt volts": 1e-3},
    "current": {"ka": 1.0, "a amp amps": 1e-3},
    "impedance": {"ohm ohms \u03c9": 1.0},
    "admittance": {"us \u03bcs": 1.0, "ms": 1e3, "siemens mho": 1e6},
    "capacitance": {"nf": 1.0, "uf \u03bcf": 1e3, "pf": 1e-3},
    "length": {"km": 1.0, "m": 1e-3, "mi mile miles": 1.609344, "ft": 3.048e-4, "kft": 0.3048},
    "angle": {"deg degree degrees \u00b0": 1.0, "rad radian radians": 180 / math.pi},
    "": {"pu": 1.0, "% percent pct": 1e-2},
}
_SYMBOLS = {
    symbol: (size, quantity)
    for quantity, sizes in _SIZES.items()
    for symbols, size in sizes.items()
    for symbol in symbols.split()
}
_ALSO_WORDS = frozenset(
    symbol
    for symbol, (_, quantity) in _SYMBOLS.items()
    if quantity == "time" or (len(symbol) == 1 and symbol not in "$\u20ac\u00a3\u00a5\u20b9\u00a2%")
) | frozenset(
    "we wp va var vr tw twe twp tva tvr hp rs rm kr ct cts cent ore mill mills ton kt us ms pf mi "  # noqa: SIM905
    "ft ka nf uf mj rad amp volt siemens mile nok cad".split()
)
_BEFORE_A_SYMBOL = ("in", "load", "demand", "power", "p", "pmin", "pmax", "length", "duration")
"""After one of these, the last word of a heading is a unit, as in load_w."""
_SPELLINGS = (
    (r"\bp\.u\b\.?|\bper[ _-]unit\b", "pu"),
    (r"(?:euro?|us|[$\u20ac])[ _-]?(?=ct|cent|\u00a2)", ""),
    (r"(?<=[a-z]{3})[kg]wh?$", r" \g<0>"),
    (r"\brs\.", "rs"),
    (r"short[ _]ton", "shortton"),
    (r"million[ _]btu", "mmbtu"),
    (r"metric[ _]ton", "ton"),
    (r"(?<![a-z])(k?g|k?t|lbs?|tons?|tonnes?)[ _-]?(?:co2|nox|so2)(?:[ _-]?eq?(?![a-z]))?", r"\1"),
    (r"(?<![a-z])(?:per|pro)(?![a-z])", "/"),
    (r"\(([kmg]w)\)(?=\^?[23])", r"\1"),
    (r"(?<![a-z])([kmgt]?(?:w|var)|(?:kilo|mega)watt)[ -]?h(?:rs?|ours?)?(?![a-z])", r"\1*h"),
    (r"(?<=[a-z])\^?([23])(?=h|[^\w.]|$)", r"^\1"),
    (r"[()\[\]{} _]*/[()\[\]{} _]*", "/"),
)
_TOKEN = re.compile(
    r"(?P<joint>[/*]?)(?P<count>(?<![\w.])\d[\d,.]*[ _]?)?"
    r"(?P<word>(?:[^\W\d_]|[$\u20ac\u00a3\u00a5\u20b9\u00a2\u00b0])+|%)(?:\^(?P<power>[23]))?"
)
_BRACKETED = re.compile(r"[(\[{]((?:[^()\[\]{}]|\([^()]*\))*)[)\]}]")
_MULTIPLIER = re.compile(
    r"(?<![a-z])(?:thousands?|millions?|hundreds?|lakhs?|tsd|mio)(?![a-z])|10 ?\^|\d[e][-+]\d"
    r"|(?:(?<![a-z])x|[\u00d7*]) ?(?:10|1e|0\.0)|(?<![\d,.:])000s?\b"
    r"|[(\[] ?\$?1,?0+s?[)\]]|\$1,?000"
)


@dataclass(frozen=True)
class Measure:
    text: str
    factor: float
    """NaN for a unit that is not understood."""
    powers: _Powers
    certain: bool = True
    """False if the text may be an ordinary word, which counts only where it fits the column."""

    @property
    def kind_of_power(self) -> str:
        """Empty for active power, and otherwise "var" or "va"."""
        found = re.search(r"(?<![a-z])[kmg]?v(ar|r|a)h?(?![a-z])", self.text)
        return "" if found is None else "va" if found[1] == "a" else "var"

    @property
    def heat_gj(self) -> float:
        """The size of its unit of heat; NaN if it has none."""
        sizes = (_SYMBOLS.get(word, (0.0, "")) for word in re.findall("[a-z]+", self.text))
        return next((size for size, quantity in sizes if quantity == "heat"), math.nan)


_OWN_UNITS = {
    "c0|cq0|cost|valve_e": "$/h",
    "c1|cq1|incremental_cost|cycle_cost": "$/MWh",
    "c2|cq2": "$/MW2h",
    "c3": "$/MW3h",
    "startup_cost|shutdown_cost": "$",
    "h0|heat": "GJ/h",
    "h1|incremental_heat": "GJ/MWh",
    "h2": "GJ/MW2h",
    "h3": "GJ/MW3h",
    "fuel_price": "$/GJ",
    "emission_c0|emission_exp": "t/h",
    "emission_c1": "t/MWh",
    "emission_c2": "t/MW2h",
    "emission_exp_rate": "/MW",
    "valve_f": "rad/MW",
    "q_per_mw|tap|.*_(?:pu|efficiency|scale)": "pu",
    ".*_mw_per_h": "MW/h",
    ".*_per_h": "pu/h",
    ".*_mw|zones": "MW",
    ".*_mvar": "Mvar",
    ".*_mva": "MVA",
    ".*_mwh": "MWh",
    ".*_h|hours": "h",
    ".*_percent": "%",
    ".*_degree": "degree",
    ".*_kv": "kV",
    ".*_ka": "kA",
    ".*_a": "A",
    ".*_ohm": "ohm",
    ".*_ohm_per_km": "ohm/km",
    ".*_us": "uS",
    ".*_us_per_km": "uS/km",
    ".*_nf_per_km": "nF/km",
    ".*_km": "km",
}
_SHORTHANDS = {
    "$/h": "$",
    "$/MWh": "$ $/MW",
    "$/MW2h": "$ $/MW2 $/MWh2",
    "$/MW3h": "$ $/MW3",
    "GJ/h": "GJ",
    "t/h": "t",
    "t/MWh": "t/MW",
    "t/MW2h": "t/MW2 t/MWh2",
    "rad/MW": "/MW",
    "MW/h": "MW",
    "pu/h": "pu",
}
"""What people write for a unit, leaving out the hour or the MWh."""


@lru_cache(maxsize=4096)
def own_unit(column: str) -> str | None:
    """The unit of one of our columns, such as `c1` or `available_mw:wind`, if it has one."""
    kind = re.split(r"[:+]", column)[0]
    return next((unit for names, unit in _OWN_UNITS.items() if re.fullmatch(names, kind)), None)


@lru_cache(maxsize=256)
def measure(unit: str) -> Measure:
    """One of the units that this module names."""
    return next(_readings(_plain(unit), bracketed=True))


@lru_cache(maxsize=4096)
def stated_in(heading: str) -> tuple[Measure, ...]:
    """The possible readings of the heading's unit, the likeliest first. Brackets have priority."""
    raised = re.sub("[\u207b\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+", r"^\g<0>", heading[:300])
    if scale := _MULTIPLIER.search(unicodedata.normalize("NFKC", raised).casefold()):
        return (Measure(scale[0].strip("()[] "), math.nan, frozenset()),)
    parts = [(part, True) for part in _BRACKETED.findall(heading[:300])]
    if re.search(r"(?i)[(\[] ?(?:per\b|/)|[)\]] ?(?:per\b|/)", heading):  # Cents (per kWh)
        parts = []
    found: list[Measure] = []
    for text, bracketed in [*parts, (heading[:300], False)]:
        found += _readings(_plain(text), bracketed=bracketed)
        if any(reading.certain for reading in found):
            break
    return tuple(found)


def certain_unit(heading: str) -> Measure | None:
    return next((reading for reading in stated_in(heading) if reading.certain), None)


def without_unit(heading: str) -> str:
    """The heading less a unit at its end: Pmin for `Pmin (kW)`, `Pmin in kW` and `pmin_kw`."""
    heading = heading[:300]
    starts = r"[ _,]*[(\[]" if heading.endswith((")", "]")) else r"(?i)[ _,]+in[ _]|[ _,/]+"
    for start in re.finditer(starts, heading):
        rest = _plain(heading[start.start() :]).strip("()[] _,/").removeprefix("in ")
        words = [token["word"] for token in _TOKEN.finditer(rest)]
        is_unit = words and all(word in _SYMBOLS for word in words)
        if start.start() and is_unit and stated_in(heading):
            return heading[: start.start()]
    return heading


def conversion(heading: str, unit: str, *, exact: bool = False) -> tuple[float, Measure | None]:
    """The factor from the heading's unit, if any, to `unit`, and the heading's unit itself.

    The factor is NaN if the heading states another quantity, or a unit that is not understood.
    With `exact`, no shorthand is allowed, and MW, Mvar and MVA are different quantities.
    """
    own = measure(unit)
    for stated in stated_in(heading):
        if exact and (stated.powers, stated.kind_of_power) != (own.powers, own.kind_of_power):
            continue
        if not math.isnan(factor := _factor(stated, unit)):
            return factor, stated
    above_the_line = {(quantity, n) for quantity, n in own.powers if n > 0}
    for stated in stated_in(heading):
        if stated.certain or (stated.text[1:] and stated.powers & above_the_line):  # (ct)
            return math.nan, stated
    return 1.0, None


def _factor(stated: Measure, unit: str) -> float:
    own = measure(unit)
    if stated.kind_of_power == "var" and unit in ("MW", "MWh"):
        return math.nan
    without_money = own.powers - {("money", 1)}
    if stated.powers == own.powers or (without_money and stated.powers == without_money):
        return float(f"{stated.factor / own.factor:.15g}")
    for shorthand in map(measure, _SHORTHANDS.get(unit, "").split()):
        # Cents alone could be per kWh or per MWh, and $/kW is a cost of building.
        if stated.powers == shorthand.powers and (stated.factor == 1 or "$" not in unit):
            return stated.factor
    return math.nan


def _plain(text: str) -> str:
    text = re.sub(r"(?<=[a-z]{2})(?=k[WV])|(?<=[a-z][a-jl-z])(?=[A-Z])", " ", text)
    text = unicodedata.normalize("NFKC", text).casefold().strip()
    for written, plain in _SPELLINGS:
        text = re.sub(written, plain, text)
    return text


def _readings(text: str, *, bracketed: bool) -> Iterator[Measure]:
    """Each run of symbols up to the first that is surely a unit, whole and then shortened.

    A space or an underscore within a run may be a division, as in eur_mwh and ramp_mw_min, or may
    part the unit from a word, as in MW Min.
    """
    tokens, start = list(_TOKEN.finditer(text)), 0
    while start < len(tokens):
        if tokens[start]["word"] not in _SYMBOLS:
            start += 1
            continue
        stop = start + 1
        while stop < len(tokens) and _continues(text, tokens[stop - 1], tokens[stop]):
            stop += 1
        run = tokens[start:stop]
        last_word = stop == len(tokens) and start and tokens[start - 1]["word"] in _BEFORE_A_SYMBOL
        certain = False
        for part in _parts(run):
            sure = any(t["word"] in _SYMBOLS and t["word"] not in _ALSO_WORDS for t in part) or (
                bracketed and any(t["joint"] == "/" for t in part)
            )
            sure |= any(t["joint"] == "*" and t["word"] == "h" for t in part)
            if sure or (bracketed and len(part) == len(tokens)) or (last_word and part == run):
                yield _measure_of(text, part, bracketed=bracketed, certain=sure)
            certain |= sure
        if certain:
            return
        start = stop


def _continues(text: str, before: re.Match[str], token: re.Match[str]) -> bool:
    between = text[before.end() : token.start()]
    if token["joint"] == "/":
        return between == ""
    return token["word"] in _SYMBOLS and between in ("", " ", "_", "-", ".", "\u00b7")


def _parts(run: list[re.Match[str]]) -> Iterator[list[re.Match[str]]]:
    """The run, and what is left of it without ordinary words at its ends, the longest first."""

    def is_word(token: re.Match[str]) -> bool:
        word = token["word"]
        is_coin = len(word) > 1 and _SYMBOLS.get(word, (0, ""))[1] == "money"
        return word in _ALSO_WORDS and not token["joint"] and not is_coin

    size = len(run)
    starts = [a for a in range(min(size, 4)) if all(map(is_word, run[:a]))]
    stops = [b for b in range(max(size - 3, 1), size + 1) if all(map(is_word, run[b:]))]
    if any(token["joint"] == "/" for token in run):
        stops = [size]
    parts = [run[a:b] for a in starts for b in stops if a < b and not (a and run[a]["joint"])]
    yield from sorted(parts, key=len, reverse=True)


def _measure_of(text: str, run: list[re.Match[str]], *, bracketed: bool, certain: bool) -> Measure:
    """All that follows the first symbol divides it, but for the hour of MWh."""
    factor, sign = 1.0, 1
    powers: Counter[str] = Counter()
    for at, token in enumerate(run):
        if token["joint"] == "/" or (at and token["joint"] != "*"):
            sign = -1
        size, quantity = _SYMBOLS.get(token["word"], (math.nan, ""))
        power = sign * int(token["power"] or 1)
        if token["word"] == "h" and token["power"] and at and token["joint"] == "*":  # (MWh)^2
            before, power_of = _SYMBOLS.get(run[at - 1]["word"], (math.nan, ""))
            factor *= before ** (power - sign)
            powers[power_of] += power - sign
        if token["count"] and (token["joint"] or bracketed):  # MW/10 min, or (100 MW)
            count = token["count"].strip(" _")
            size *= float(count) if count.isdigit() and 0 < float(count) < 1e9 else math.nan
        factor *= size**power
        powers[quantity] += power
    if bracketed and run[0]["joint"] == "/":  # KRW/kWh is money, but Rp/kWh may be cents.
        unknown = text[: run[0].start()].rpartition(" ")[2]
        factor *= 1 if re.fullmatch(r"|1|[a-z]{3}|[a-z]*\$", unknown) else math.nan
    start = run[0].start() if run[0]["joint"] or bracketed else run[0].start("word")
    written = text[start : run[-1].end()].replace("*", "")
    kept = frozenset((quantity, n) for quantity, n in powers.items() if quantity and n)
    return Measure(written, factor, kept, certain)
