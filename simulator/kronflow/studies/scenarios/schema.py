"""The keys of a scenario file, and what each may hold."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import date, time
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
)
from typing_extensions import TypedDict

from kronflow.io.limits import MAX_MAGNITUDE
from kronflow.io.reading import shown
from kronflow.model.errors import InputError, suggest
from kronflow.model.fleet import OPTIONAL_COLUMNS
from kronflow.model.given import checked
from kronflow.model.options import OPTIONS, Option, ReadOptions, names_in, options_of
from kronflow.studies.registry import STUDIES
from kronflow.studies.scenarios.result import FIGURES

BACKSLASH_CURE = "Write a Windows path with forward slashes, or in single quotes: 'data\\case.m'."
OUTAGES = ("units", "branches", "all")
PROFILE_KEYS = ("profile", "start", "end")
_CONFIG = ConfigDict(extra="forbid", strict=True)


def _one_of(*choices: str) -> AfterValidator:
    def check(word: str) -> str:
        if word not in choices:
            raise ValueError(f"{shown(word)} is unknown. {suggest(word, choices)}")
        return word

    return AfterValidator(check)


def _path(text: str) -> str:
    if any(char < " " for char in text):
        raise ValueError(f"{shown(text)} has a backslash read as an escape. {BACKSLASH_CURE}")
    if not text.strip():
        raise ValueError("this is empty. Give a name or a path.")
    return text


def _label(value: Any) -> Any:
    if type(value) not in (int, str):
        raise ValueError(
            f"{shown(value)} is not a label. Write a whole number, or a name in quotes."
        )
    return value


def _path_or_numbers(value: Any) -> Any:
    def numbers(item: Any) -> bool:
        if isinstance(item, list | dict):
            return bool(item) and all(map(numbers, item.values() if type(item) is dict else item))
        return type(item) in (int, float) and abs(item) < MAX_MAGNITUDE

    if isinstance(value, str):
        return _path(value)
    if not (isinstance(value, list | dict) and numbers(value)):
        raise ValueError("give a file, or a list of finite numbers.")
    return value


def _profiles(value: Any) -> Any:
    several = isinstance(value, list) and value and all(isinstance(item, str) for item in value)
    return list(map(_path, value)) if several else _path_or_numbers(value)


def _time(value: Any) -> Any:
    """TOML has dates and times of its own."""
    return value.isoformat() if isinstance(value, date | time) else _label(value)


def _flag(value: Any) -> Any:
    if value not in (0, 1):
        raise ValueError("write true or false.")
    return int(value)


def _startup_cost(value: Any) -> Any:
    """The unit table judges the figures."""
    is_pairs = isinstance(value, list) and all(isinstance(x, list) and len(x) == 2 for x in value)
    if not (type(value) in (int, float, str) or (is_pairs and value)):
        raise ValueError("give a number, or hours off and costs, as in [[4, 3379], [12, 5285]].")
    return value


_LISTED = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
_Number = Annotated[float, Field(allow_inf_nan=False, gt=-MAX_MAGNITUDE, lt=MAX_MAGNITUDE)]
_Limit = Annotated[float, Field(gt=0)]
_Ramp = Annotated[float, Field(ge=0)]
_Pairs = list[Annotated[list[_Number], Field(min_length=2, max_length=2)]]
_Path = Annotated[str, AfterValidator(_path)]
_Label = Annotated[Any, AfterValidator(_label)]
_Data = Annotated[Any, AfterValidator(_path_or_numbers)]


def _table(name: str, keys: Mapping[str, Any]) -> Any:
    table = TypedDict(name, keys, total=False)  # type: ignore[misc]
    table.__pydantic_config__ = _CONFIG  # type: ignore[attr-defined]
    return table


_Unit = _table(
    "Unit",
    {
        **dict.fromkeys(("p_min_mw", "p_max_mw", "c0", "c1", "c2", "c3"), _Number),
        "piecewise": Annotated[_Pairs, Field(min_length=2)],
        "valve_e": _Number,
        "valve_f": _Number,
        "zones": _Pairs,
        "p0_mw": _Number,
        "ramp_up_mw_per_h": _Ramp,
        "ramp_down_mw_per_h": _Ramp,
        **dict.fromkeys(OPTIONAL_COLUMNS, _Number),
        "must_run": Annotated[Any, AfterValidator(_flag)],
        "startup_cost": Annotated[Any, AfterValidator(_startup_cost)],
    },
)


class _Branch(TypedDict, total=False):
    limit_mw: _Limit
    limit_mva: _Limit
    max_loading_percent: _Limit


class _Load(TypedDict, total=False):
    p_mw: _Number
    q_mvar: _Number


_PRINTED = {name: _Number for name in FIGURES if name != "distance_mw"} | {"p_mw": _Data}
_Printed = TypedDict("_Printed", _PRINTED, total=False)  # type: ignore[misc]


def _annotation(option: Option) -> Any:
    """The TOML type of an option, and then the same check as Python's keyword gets."""

    def check(value: Any) -> Any:
        try:
            plain = checked(option, value)
        except InputError as error:
            raise ValueError(re.sub(r"^\S+ must", "this must", str(error))) from None
        return list(plain) if isinstance(plain, tuple) else plain

    names = Annotated[list[_Label], _LISTED]
    kinds = {"Names": names, "BusName": _Label, "Data": _Data, "Range": Any}
    kinds["Time"] = Annotated[Any, AfterValidator(_time)]
    if option.name == "profile":
        kinds["Data"] = Annotated[Any, AfterValidator(_profiles)]
    kind = ({"bool": bool, "int": int, "float": float} | kinds).get(option.kind, str)
    return Annotated[kind, AfterValidator(check)]


_DECLARED = {name: _annotation(option) for name, option in OPTIONS.items() if option.flag}
_TABLES = {
    "unit": _Unit,
    "branch": _Branch,
    "load": _Load,
    "reading": _table("Reading", {name: _DECLARED.pop(name) for name in names_in(ReadOptions)}),
    "printed": _Printed,
}
KEYS = {
    "case": _Path,
    "study": Annotated[str, AfterValidator(str.casefold), _one_of(*STUDIES)],
    "name": str,
    "reading": _TABLES["reading"],
    **_DECLARED,
    "p_mw": _Data,
    # Changes to the case that only a scenario can make.
    "load": dict[str, _Load],
    "load_noise": Annotated[_Number, Field(ge=0, le=1)],
    "draw": Annotated[int, Field(ge=0, lt=MAX_MAGNITUDE)],
    "unit": dict[str, _Unit],  # type: ignore[valid-type]
    "branch": dict[str, _Branch],
    "units_out": Annotated[list[_Label], _LISTED],
    "branches_out": Annotated[list[_Label], _LISTED],
    # What to set beside the results.
    "printed": _Printed,
    "repeats": Annotated[int, Field(ge=1, le=10_000)],
}
"""Any of these may stand at the top of the file, in a run, or in the sweep."""
_ADAPTER: TypeAdapter[Any] = TypeAdapter(_table("Scenario", KEYS))
_WORDS = {
    "dict_type": "this must be a table, such as {{ key = value }}",
    "too_short": "this needs at least {min_length} entries",
    "too_long": "this may have at most {max_length} entries",
    "float_type": "this must be a number, without quotes",
    "int_type": "this must be a whole number, without quotes",
    "string_type": "this must be text, in quotes",
    "bool_type": "this must be true or false",
}


def validated(
    given: Mapping[str, Any], also_known: tuple[str, ...] = ()
) -> tuple[dict[str, Any], list[str]]:
    """The settings that are valid, in their plain form, and what is wrong with the others."""
    try:
        return dict(_ADAPTER.validate_python(given)), []
    except ValidationError as error:
        found = error.errors()
    wrong = {entry["loc"][0] for entry in found}
    valid = validated({key: value for key, value in given.items() if key not in wrong})[0]
    return valid, [_in_words(entry, also_known) for entry in found]


def _in_words(entry: Mapping[str, Any], also_known: tuple[str, ...]) -> str:
    path = entry["loc"]
    place = ".".join(part for part in path if isinstance(part, str))
    if entry["type"] == "extra_forbidden":
        if len(path) == 1:
            return f"{place}: unknown key. {suggest(path[0], (*KEYS, *also_known))}"
        cure = suggest(path[-1], _TABLES[path[0]].__annotations__)
        if path[-1] in KEYS:
            cure = "Keys below a [heading] belong to it; move this one above the heading."
        return f"{place}: unknown key. {cure}"
    if entry["type"] == "value_error":
        return f"{place}: {entry['ctx']['error']}"
    words = entry["msg"].replace("Input should", "this must")
    if entry["type"] in _WORDS:
        words = _WORDS[entry["type"]].format(**entry.get("ctx", {}))
    several = isinstance(entry["input"], list) and entry["type"].endswith("_type")
    cure = " To try several values, put them under [sweep]." if several else ""
    return f"{place}: {words}, not {shown(entry['input']).strip(chr(39))}.{cure}"


def keys_of(study: str, *, has_period: bool = True) -> list[str]:
    """The keys that go to this study's function, rather than into its case.

    A dispatch without a `period` leaves the profile to the other runs.
    """
    own = [option.name for option in options_of(study) if option.studies]
    if study == "dispatch" and not has_period:
        return [key for key in own if key not in PROFILE_KEYS]
    return [*own, "p_mw"] if study == "audit" else own
