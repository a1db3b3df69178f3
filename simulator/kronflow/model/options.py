"""The keyword options that studies share, and their validation."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypedDict

from kronflow.model.errors import InputError, require_choice, suggest
from kronflow.model.problem import Progress, Settings
from kronflow.model.types import FlowLimitKind

JACOBIANS = ("newton", "fast-decoupled")


class CaseOptions(TypedDict, total=False):
    """Changes to a case that every study accepts; `load` describes them."""

    units: Any
    loss: Any
    demand_mw: float | None
    load_scale: float | None
    q_scale: float | None
    ignore: str | Iterable[str] | None
    line_limits: bool | None
    flow_limit: FlowLimitKind | None
    enforce_q_limits: bool | None
    decimal: str | None
    encoding: str | None
    date_order: str | None
    abc: str | None
    loss_base_mva: float | None
    ignore_columns: str | Iterable[str] | None
    timezone: str | None
    period_hours: float | None


class MethodOptions(TypedDict, total=False):
    """The methods' own options; `dispatch` describes them. None means the default."""

    jacobian: str | None
    time_limit: float | None
    gap: float | None
    seed: int | None
    max_rounds: int | None
    sigma: float | None
    step_mw: float | None
    nu: float | None
    progress: Callable[[Progress], None] | None


class StudyOptions(CaseOptions, MethodOptions, total=False):
    pass


def split_options(options: Mapping[str, Any]) -> tuple[CaseOptions, Settings]:
    require_known(options, StudyOptions.__annotations__)
    given = {name: value for name, value in options.items() if value is not None}
    for name in ("time_limit", "sigma", "step_mw", "nu"):
        require_number(name, given.get(name), 0, strict=True)
    require_choice("--jacobian", given.get("jacobian", "newton"), JACOBIANS)
    require_number("gap", given.get("gap"), 0)
    require_number("seed", given.get("seed"), 0, whole=True)
    require_number("max_rounds", given.get("max_rounds"), 1, whole=True)
    for_case: Any = {name: given.pop(name) for name in CaseOptions.__annotations__ if name in given}
    return for_case, Settings(**given)


def require_known(options: Iterable[str], known: Iterable[str]) -> None:
    for name in options:
        if name not in known:
            raise InputError(f"Unknown option '{name}'. {suggest(name, known)}")


def require_number(
    name: str, value: object, low: float = -math.inf, *, strict: bool = False, whole: bool = False
) -> None:
    """Refuse an option that is no finite number, or is below (or with `strict`, at) `low`."""
    if value is None:
        return
    kind = numbers.Integral if whole else numbers.Real
    number = float(value) if isinstance(value, kind) and not isinstance(value, bool) else math.nan
    if not abs(number) < 1e15 or number < low or (strict and number == low):
        flag = "--" + name.removesuffix("_mw").replace("_", "-")
        bound = "" if low == -math.inf else f" {'above' if strict else 'of at least'} {low:g}"
        what = "whole" if whole else "finite"
        raise InputError(f"{flag} must be a {what} number{bound}, not {value!r}.")
