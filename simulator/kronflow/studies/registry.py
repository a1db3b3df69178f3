"""The studies by name. The command line and scenarios import a study only when it runs."""

from __future__ import annotations

import functools
import importlib
import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from kronflow.model.given import checked
from kronflow.model.options import OPTIONS, options_of
from kronflow.model.wording import spelled

_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Study:
    module: str
    function_name: str
    summary: str

    def imported(self, name: str) -> Any:
        return getattr(importlib.import_module(f"kronflow.studies.{self.module}"), name)

    @property
    def function(self) -> Callable[..., Any]:
        return self.imported(self.function_name)


STUDIES = {
    "dispatch": Study(
        "dispatch.study",
        "dispatch",
        "Find the least-cost dispatch and its prices, and check it.",
    ),
    "factors": Study(
        "factors",
        "penalty_factors",
        "Compute each bus's penalty factor and incremental loss.",
    ),
    "losses": Study(
        "loss_formula.study",
        "loss_formula",
        "Derive a network's B coefficients, and test their accuracy.\n\n"
        "--out writes a fleet case with the formula, and the formula as JSON and MATLAB text.",
    ),
    "audit": Study(
        "audit.study", "audit", "Check a given dispatch or schedule against every limit."
    ),
    "contingencies": Study(
        "contingencies", "contingencies", "Run an N-1 contingency analysis by AC power flow."
    ),
    "compare": Study(
        "compare", "compare", "Compare the cost and time of every method that applies."
    ),
    "schedule": Study(
        "schedule.study",
        "schedule",
        "Find the least-cost dispatch over time, or commit units.\n\n"
        "The default optimises all periods together. Any other method goes period by period.",
    ),
    "curve": Study(
        "curve", "cost_curve", "Trace outputs, cost and lambda over the range of demand."
    ),
}


def _checking_columns(function: _Function, study: str) -> _Function:
    """Refuse an entry of `column` whose heading is in none of the tables that the call reads."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if options.get("column") is None:
            return function(*arguments, **options)
        from kronflow.io.tables import column_option

        if column_option.is_tracking():
            return function(*arguments, **options)
        options["column"] = entries = checked(OPTIONS["column"], options["column"])
        case = arguments[0] if arguments else options.get("case", options.get("source"))
        used = getattr(getattr(case, "reading", None), "column", ())  # When it was loaded.
        read = column_option.HeadingsRead(tuple(e for e in entries if e not in used))
        with column_option.tracking_headings(read):
            result = function(*arguments, **options)
        if study == "load":
            read.keep_for_later_tables()
        read.require_found()
        return result

    return cast("_Function", call)


def documented(study: str) -> Callable[[_Function], _Function]:
    """Spell out a public function's `**options` in its signature and its help."""

    def decorate(function: _Function) -> _Function:
        function = _checking_columns(function, study)
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        options = [o for o in options_of(study) if o.name not in signature.parameters]
        keyword = inspect.Parameter.KEYWORD_ONLY
        own += [inspect.Parameter(o.name, keyword, default=o.default) for o in options]
        function.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
        lines = [
            f"{o.name}: {spelled(o.help)} {' | '.join(map(repr, o.choices or o.words))}"
            for o in options
        ]
        listed = (textwrap.fill(line, 92, subsequent_indent="    ") for line in lines)
        listing = textwrap.indent("\n".join(listed), "    ")
        function.__doc__ = f"{inspect.getdoc(function)}\n\nOptions:\n{listing}"
        return function

    return decorate
