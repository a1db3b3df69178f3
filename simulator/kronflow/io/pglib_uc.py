"""The JSON files of PGLib-UC, the IEEE PES library of unit commitment cases."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading, refusal, shown
from kronflow.model.costs import Piecewise
from kronflow.model.data import CaseData, Profile
from kronflow.model.errors import Fault
from kronflow.model.fleet import Fleet
from kronflow.model.types import Floats, Label
from kronflow.model.wording import naming

MARK = "thermal_generators"
"""The key that tells such a file from a pandapower net."""
_SYSTEM_KEYS = {MARK, "renewable_generators", "time_periods", "demand", "reserves"}
_RANGE_KEYS = ("power_output_minimum", "power_output_maximum")
_COLUMNS = {
    "p_min_mw": "power_output_minimum",
    "p_max_mw": "power_output_maximum",
    "ramp_up_mw_per_h": "ramp_up_limit",
    "ramp_down_mw_per_h": "ramp_down_limit",
    "startup_mw": "ramp_startup_limit",
    "shutdown_mw": "ramp_shutdown_limit",
    "min_up_h": "time_up_minimum",
    "min_down_h": "time_down_minimum",
    "must_run": "must_run",
}
_STATE_KEYS = ("unit_on_t0", "power_output_t0", "time_up_t0", "time_down_t0")
_THERMAL_KEYS = {*_COLUMNS.values(), *_STATE_KEYS, "startup", "piecewise_production", "name"}
_RENEWABLE = {"p_min_mw": 0.0, "must_run": 1.0, "reserve_max_mw": 0.0}
_JUST_CHANGED_H = 1e-12
"""Stands for 0 hours on or off, since `initial_h` keeps the status in its sign."""


def read_pglib_uc(document: Mapping[str, Any], path: Path, reading: Reading) -> CaseData:
    """The thermal generators and then the renewable ones, by name, with an hourly profile."""
    try:
        _require_keys(document, _SYSTEM_KEYS)
        periods = _number(document, "time_periods")
        if periods < 1 or periods % 1:
            raise ValueError("time_periods must be a whole number above 0. Correct it.")
        demand_mw = _series(document, "demand", int(periods))
        reserve_mw = _series(document, "reserves", int(periods)) if "reserves" in document else None
        thermal, renewable = (_group(document, key) for key in (MARK, "renewable_generators"))
        if twice := thermal.keys() & renewable.keys():
            raise ValueError(naming(sorted(twice), "{} [is|are] both thermal and renewable."))
        if not thermal and not renewable:
            raise ValueError("it has no generators. Add some.")
    except ValueError as error:
        raise refusal(str(error), path) from None
    limits.require_within(len(thermal) + len(renewable), limits.MAX_UNITS, "units", str(path))

    rows: list[dict[str, Any]] = []
    ranges_mw: dict[Label, tuple[Floats, Floats]] = {}
    for name, given in (thermal | renewable).items():
        try:
            if name in thermal:
                rows.append(_thermal(given))
            else:
                ranges_mw[name] = _renewable(given, int(periods))
                rows.append({"p_max_mw": ranges_mw[name][1].max(), **_RENEWABLE})
        except ValueError as error:
            reading.faults.append(Fault(f"generator {name}: {error}", str(path), element=name))
    reading.raise_faults()

    fixed = {name: high for name, (low, high) in ranges_mw.items() if (low == high).all()}
    free = {name: pair for name, pair in ranges_mw.items() if name not in fixed}
    profile = Profile(
        labels=tuple(range(1, int(periods) + 1)),
        hours=np.ones(int(periods)),
        demand_mw=demand_mw,
        available_mw={name: high for name, (_, high) in free.items()},
        minimum_mw={name: low for name, (low, _) in free.items() if low.any()},
        fixed_mw=fixed,
        reserve_mw=reserve_mw if reserve_mw is not None and reserve_mw.any() else None,
    )
    return CaseData(path.stem, _fleet([*thermal, *renewable], rows), profile=profile)


def _fleet(names: list[str], rows: list[dict[str, Any]]) -> Fleet:
    defaults = {"c0": 0.0, "ramp_up_mw_per_h": np.inf, "ramp_down_mw_per_h": np.inf}
    by_unit = {
        key: {unit: row.pop(key) for unit, row in enumerate(rows) if row.get(key)}
        for key in ("piecewise", "cold_starts")
    }
    columns: dict[str, Any] = {
        key: [row.get(key, defaults.get(key, np.nan)) for row in rows]
        for key in {key for row in rows for key in row} - by_unit.keys()
    }
    fleet = Fleet.of(labels=names, piecewise=by_unit["piecewise"], **columns)
    return replace(fleet, cold_starts=by_unit["cold_starts"])


def _thermal(given: Any) -> dict[str, Any]:
    _require_keys(given, _THERMAL_KEYS)
    row: dict[str, Any] = {column: _number(given, key) for column, key in _COLUMNS.items()}
    is_on, p0_mw, up_h, down_h = (_number(given, key) for key in _STATE_KEYS)
    if row["p_min_mw"] > row["p_max_mw"]:
        raise ValueError("power_output_minimum is above power_output_maximum. Correct one.")
    if not {is_on, row["must_run"]} <= {0, 1}:
        raise ValueError("unit_on_t0 and must_run must be 0 or 1. Correct them.")
    row["p0_mw"] = p0_mw if is_on else np.nan
    row["initial_h"] = max(up_h, _JUST_CHANGED_H) if is_on else -max(down_h, _JUST_CHANGED_H)

    starts = _points(given, "startup", "lag")
    if starts[0][1] < 0 or any(b[1] < a[1] for a, b in pairwise(starts)):
        raise ValueError("a start-up cost is negative, or falls with the lag. Correct it.")
    row["startup_cost"], row["cold_starts"] = starts[0][1], tuple(starts[1:])
    points = _points(given, "piecewise_production", "mw")
    if len(points) > 1:
        return row | {"piecewise": Piecewise(*zip(*points, strict=True))}
    if row["p_min_mw"] < row["p_max_mw"]:
        raise ValueError("piecewise_production needs two or more points. Add one.")
    return row | {"c0": points[0][1]}


def _renewable(given: Any, periods: int) -> tuple[Floats, Floats]:
    _require_keys(given, {*_RANGE_KEYS, "name"})
    low, high = (_series(given, key, periods) for key in _RANGE_KEYS)
    if (low > high).any():
        period = int((low > high).argmax()) + 1
        raise ValueError(f"its minimum is above its maximum in period {period}. Correct one.")
    return low, high


def _group(document: Mapping[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(group := document.get(key, {}), dict):
        raise ValueError(f"{key} must be an object, with an entry for each generator's name.")
    return group


def _require_keys(given: Any, known: set[str]) -> None:
    if not isinstance(given, dict):
        raise ValueError(f"{shown(given)} is not an object with keys. Correct it.")
    if unknown := given.keys() - known:
        raise ValueError(
            naming(sorted(unknown), "PGLib-UC's format has no [key|keys] {}. Remove [it|them].")
        )


def _points(given: Mapping[str, Any], key: str, axis: str) -> list[tuple[float, float]]:
    listed = given.get(key)
    if not (isinstance(listed, list) and listed and all(isinstance(x, dict) for x in listed)):
        raise ValueError(f"{key} must be a list of objects, each with {axis} and cost.")
    points = [(_number(item, axis), _number(item, "cost", signed=True)) for item in listed]
    if any(b[0] <= a[0] for a, b in pairwise(points)):
        raise ValueError(f"the entries of {key} must be in order of rising {axis}.")
    return points


def _series(given: Mapping[str, Any], key: str, periods: int) -> Floats:
    values = given.get(key)
    if not isinstance(values, list) or len(values) != periods:
        raise ValueError(f"{key} must be a list of {periods} numbers, one for each period.")
    return np.array([_number({key: value}, key) for value in values])


def _number(given: Mapping[str, Any], key: str, *, signed: bool = False) -> float:
    if key not in given:
        raise ValueError(f"{key} is missing. Add it.")
    value = given[key]
    if not isinstance(value, int | float) or not abs(value) <= limits.MAX_MAGNITUDE:
        raise ValueError(f"{key} is {shown(value)}. Write a finite number.")
    if value < 0 and not signed:
        raise ValueError(f"{key} cannot be negative. Correct it.")
    return float(value)
