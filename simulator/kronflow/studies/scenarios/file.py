"""Read a scenario file, and report all its faults at once."""

from __future__ import annotations

import math
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from kronflow.io import limits
from kronflow.io.bundled import data_dir
from kronflow.io.reading import refusal, require_known_version, shown
from kronflow.io.tables.sheets import is_path
from kronflow.io.text import read_text
from kronflow.model.errors import Fault, InputError, suggest
from kronflow.network.methods import METHODS
from kronflow.studies.registry import STUDIES
from kronflow.studies.scenarios.changes import CHANGES
from kronflow.studies.scenarios.schema import (
    BACKSLASH_CURE,
    KEYS,
    OUTAGES,
    PROFILE_KEYS,
    keys_of,
    validated,
)

_TOP_KEYS = ("title", "format_version", "runs", "sweep")
_FOR_ANY_STUDY = ("case", "study", "name", "reading", "printed", "repeats", *CHANGES)
_RANGE_KEYS = ("from", "to", "step")
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*(?:[\w-]++|"[^"\n]*"|'[^'\n]*')[ \t]*){{{limits.MAX_NESTING}}}"""
)

Keys = dict[str, Any]


@dataclass(frozen=True)
class Scenario:
    """Each run is made once for every combination of the swept values."""

    path: Path
    text: str
    title: str
    runs: Sequence[Keys]
    """With the settings of the top of the file."""
    sweep: Mapping[str, Sequence[tuple[Any, Keys]]]
    """By dotted key: each value as written, and the settings that it stands for."""
    outage: str | None

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def size(self) -> int:
        """The number of runs, before each outage multiplies it."""
        return len(self.runs) * math.prod(len(values) for values in self.sweep.values())


def read_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Read a path or a bundled name."""
    path = _locate(source)
    text = read_text(path)
    document = _parse(text, str(path))
    require_known_version(document.pop("format_version", 1), path)
    problems: list[str] = []

    def typed(key: str, default: Any, words: str) -> Any:
        value = document.pop(key, default)
        if type(value) is type(default) and (default != [] or all(type(v) is dict for v in value)):
            return value
        problems.append(f"{key}: {words}.")
        return default

    title = typed("title", "", "this must be text, in quotes")
    listed = typed("runs", [], "start each run with a line [[runs]]")
    swept = typed("sweep", {}, "put the values to sweep below a line [sweep]")
    outage = swept.pop("outage", None)
    outage = outage.casefold() if isinstance(outage, str) else outage
    if outage is not None and outage not in OUTAGES:
        problems.append(f"sweep.outage: {shown(outage)} is unknown. {suggest(outage, OUTAGES)}")
    top, found = validated(document, _TOP_KEYS)
    problems += found
    sweep = _read_sweep(swept, problems)
    runs = []
    for number, given in enumerate(listed or [{}], 1):
        own, found = validated(given)
        runs.append(merged(top, own))
        found += [
            f"{key} is swept too. Keep one of the two." for key, _ in leaves(own) if key in sweep
        ]
        written = {*document, *given, *swept}
        found += _missing_or_conflicting(runs[-1], written, sweep)
        problems += [f"run {number}: {problem}" if listed else problem for problem in found]
    named = any("study" in keys for keys in (document, swept, *listed))
    if not named or all(_choices("study", r, sweep) for r in runs):
        problems += _unused(top, listed, runs, sweep)
    if problems:
        raise InputError.from_faults([Fault(text, str(path)) for text in dict.fromkeys(problems)])
    _keep_shared_profile_from_screening(runs, listed, sweep)
    scenario = Scenario(path, text, title, runs, sweep, outage)
    limits.require_within(scenario.size, limits.MAX_SWEEP_RUNS, "runs", str(path))
    return scenario


def _keep_shared_profile_from_screening(
    runs: list[Keys], listed: list[Keys], sweep: Mapping[str, Sequence[Any]]
) -> None:
    """Beside other studies over time, a screening takes the top-level profile only if it asks.

    It asks with `period`, `start`, `end`, or a `profile` of its own.
    """
    studies = {name for run in runs for name in _studies(run, sweep)}
    if any("profile" in keys_of(name, has_period=False) for name in studies - {"contingencies"}):
        for run, own in zip(runs, listed, strict=False):
            asks = "profile" in own or {"period", "start", "end"} & {*run, *sweep}
            if run.get("study") == "contingencies" and not asks:
                run.pop("profile", None)


def merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> Keys:
    """Tables are joined key by key; any other value replaces the one before."""
    result = dict(base)
    for key, value in over.items():
        both = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = merged(result[key], value) if both else value
    return result


def leaves(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Every value that is not a table, under its dotted key."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{rest}", leaf) for rest, leaf in leaves(value))
        else:
            yield key, value


def _locate(source: str | os.PathLike[str]) -> Path:
    if not is_path(source):
        raise InputError(f"A {type(source).__name__} is not a scenario. Give a name or a path.")
    bundled = {path.stem: path for path in sorted(data_dir("scenarios").glob("*.toml"))}
    if source in bundled:
        return bundled[str(source)]
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (it never raises)
    if not (path.suffix or len(path.parts) > 1 or os.path.isfile(path)):  # noqa: PTH113 (nor this)
        cure = suggest(source, [*bundled, *(near.name for near in Path().glob("*.toml"))])
        raise InputError(f"Unknown scenario '{source}': it is neither bundled nor a file. {cure}")
    return path


def _parse(text: str, file: str) -> dict[str, Any]:
    too_deep = refusal(f"it is nested more than {limits.MAX_NESTING} deep. Flatten it.", file)
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        words, _, place = str(error).partition(" (at line ")
        row = int(place.partition(",")[0]) if place else None
        line = text.split("\n")[row - 1] if row else ""
        cure = BACKSLASH_CURE if "\\" in line else "Text needs quotes, and a decimal needs a point."
        quoted = f" in {shown(line.strip())}" if line.strip() else ""
        raise refusal(f"this is not valid TOML: {words}{quoted}. {cure}", file, row) from None
    level: list[Any] = [document]
    for _ in range(limits.MAX_NESTING):
        inner = (item.values() if isinstance(item, dict) else item for item in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return document


def _read_sweep(
    table: Mapping[str, Any], problems: list[str], above: tuple[str, ...] = ()
) -> dict[str, list[tuple[Any, Keys]]]:
    sweep: dict[str, list[tuple[Any, Keys]]] = {}
    for key, given in table.items():
        path = (*above, key)
        name = ".".join(path)
        if isinstance(given, dict) and given and not given.keys() & set(_RANGE_KEYS):
            sweep |= _read_sweep(given, problems, path)
            continue
        sweep[name] = []
        try:
            values = _values(given)
        except ValueError as error:
            problems.append(f"sweep.{name}: {error}")
            continue
        for value in values:
            nested = value
            for part in reversed(path):
                nested = {part: nested}
            settings, found = validated(nested, ("outage",))
            problems += [f"sweep.{problem}" for problem in found]
            sweep[name].append((value, settings))
    return sweep


def _values(given: Any) -> list[Any]:
    if isinstance(given, list) and given:
        return given
    if not isinstance(given, dict) or not {"from", "to"} <= given.keys() <= set(_RANGE_KEYS):
        raise ValueError(
            "give a list of values, or a range such as { from = 1, to = 2, step = 0.1 }. "
            "A setting with one value belongs above [sweep]."
        )
    ends = [given.get(key, 1) for key in _RANGE_KEYS]
    if not all(type(end) in (int, float) and abs(end) < limits.MAX_MAGNITUDE for end in ends):
        raise ValueError("from, to and step must be finite numbers.")
    first, last, step = (Decimal(repr(end)) for end in ends)  # So that 0.1 three times is 0.3.
    if step == 0 or (last - first) / step < 0:
        raise ValueError(f"steps of {step} never lead from {first} to {last}. Correct the step.")
    count = int((last - first) / step) + 1
    if count > limits.MAX_SWEEP_RUNS:
        raise ValueError(
            f"this is more than the limit of {limits.MAX_SWEEP_RUNS:,} runs. Use a larger step."
        )
    kind = int if all(type(end) is int for end in ends) else float
    return [kind(first + k * step) for k in range(count)]


def _choices(key: str, run: Keys, sweep: Mapping[str, Sequence[Any]]) -> list[Any]:
    """The valid values that a key takes in this run."""
    tables = [settings for _, settings in sweep[key]] if key in sweep else [run]
    return [table[key] for table in tables if key in table]


def _studies(run: Keys, sweep: Mapping[str, Sequence[Any]]) -> list[str]:
    return list(dict.fromkeys(_choices("study", run, sweep))) or ["dispatch"]


def _missing_or_conflicting(
    run: Keys, written: set[str], sweep: Mapping[str, Sequence[Any]]
) -> Iterator[str]:
    if "case" not in written:
        yield 'there is no case. Add one at the top, such as case = "ieee30".'
    if {"demand_mw", "load_scale"} <= written:
        yield "demand_mw and load_scale both set the load. Keep one."
    if "draw" in written and "load_noise" not in written:
        yield "draw picks random loads, so it needs load_noise, such as load_noise = 0.05."
    if "study" in written and not _choices("study", run, sweep):
        return
    for name in _studies(run, sweep):
        if name == "audit" and "p_mw" not in written:
            yield "an audit needs the outputs. Add p_mw, as a list or a file."
        for key in {"method", "methods"} & set(keys_of(name)):
            known = _methods(name)
            for value in _choices(key, run, sweep):
                for method in value if isinstance(value, list) else [value]:
                    if method not in known:
                        yield f"{key}: {name} has no {shown(method)}. {suggest(method, known)}"


def _methods(study: str) -> list[str]:
    home = {"compare": "schedule", "schedule": "schedule", "losses": "losses"}.get(study)
    return ["auto", *(METHODS if home is None else STUDIES[home].imported("METHOD_NAMES"))]


def _unused(
    top: Keys, listed: list[Keys], runs: list[Keys], sweep: Mapping[str, Sequence[Any]]
) -> Iterator[str]:
    """An option must serve some study that gets it, or it would be dropped unseen."""

    def unused_among(keys: Any, among: list[Keys]) -> Iterator[str]:
        names = dict.fromkeys(name for run in among for name in _studies(run, sweep))
        has_period = "period" in sweep or any("period" in run for run in among)
        used = {*_FOR_ANY_STUDY, *(k for n in names for k in keys_of(n, has_period=has_period))}
        for key in keys:
            if key in PROFILE_KEYS and key not in used and "dispatch" in names:
                yield f"{key} needs a period for a dispatch. Give one, or set study to schedule."
            elif key in KEYS and key not in used:
                users = ", ".join(name for name in STUDIES if key in keys_of(name))
                yield f"{key} is for {users}; not for {', '.join(names)}. Drop it, or set study."

    yield from unused_among([*top, *sweep], runs)
    for number, (given, run) in enumerate(zip(listed, runs, strict=False), 1):
        yield from (f"run {number}: {problem}" for problem in unused_among(given, [run]))
