"""Every method that applies to a case, side by side."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from kronflow.grid.case import Case
from kronflow.model.display import Block, Listing, Presentable, Remark, Title, note_remarks
from kronflow.model.errors import InputError, KronflowError, require_choice
from kronflow.model.table import Table, frame_of
from kronflow.model.wording import Note
from kronflow.network.methods import METHODS, NETWORK_METHODS, imported
from kronflow.solvers.methods import FLEET_METHODS, fleet_solver
from kronflow.studies.dispatch.study import dispatch_case
from kronflow.studies.load import Source, load, prepare_study
from kronflow.studies.profiles.sources import profile_of
from kronflow.studies.registry import documented
from kronflow.studies.requirements import one_period

_COLUMNS = (
    *("method", "status", "cost", "gap_percent", "loss_mw", "system_lambda", "balance_error_mw"),
    *("overloads", "rounds", "seconds", "reason", "broken_limits"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Presentable):
    """The gap is to the cheapest answer that balances and meets the branch limits."""

    kind = "comparison"
    case: str
    table: Table
    results: dict[str, Any]
    """By method, for those that gave an answer."""
    notes: tuple[Note, ...]
    exit_code: int
    """0 if any method gave an answer, and else that of the gravest failure."""

    methods = frame_of("table")

    def tables(self) -> dict[str, Table]:
        return {"methods": self.table}

    def _fields(self) -> dict[str, Any]:
        return {"case": self.case, "methods": self.table, "notes": self.notes}

    def blocks(self) -> list[Block]:
        shown = {
            "method": ("method", ""),
            "status": ("status", ""),
            "cost": ("cost", ".4f"),
            "gap_percent": ("gap %", ".5f"),
            "balance_error_mw": ("balance error MW", ".1e"),
            "broken_limits": ("violated limits", ".0f"),
            "rounds": ("iterations", ".0f"),
            "seconds": ("time s", ".3f"),
        }
        if not any(self.table["broken_limits"]):
            del shown["broken_limits"]
        reasons = zip(self.table["method"], self.table["reason"], strict=True)
        return [
            Title(f"{self.case}: methods compared"),
            Listing(self.table, shown),
            *(Remark(f"{method}: {reason}") for method, reason in reasons if reason),
            *note_remarks(self.notes),
        ]


@documented("compare")
def compare(case: Source, **options: Any) -> Comparison:
    """Solve a case by every method that applies, or by the given `methods`, and compare them.

    Schedules are compared if a `profile` is given, or if the case has a profile and no demand. Each
    time includes the check of that method's result.

    Args:
        case: A file, a name, a pandapower net, or anything else that `load` takes.

    Returns:
        The table `methods`, with each one's cost, iterations and time, or the reason why it failed.
        `results` has their full results.
    """
    prepared, settings = prepare_study("compare", case, options)
    prepared.require_costs()
    methods, profile = settings.methods or None, settings.profile
    if profile is not None or (prepared.demand_mw is None and prepared.profile is not None):
        from kronflow.studies.schedule.study import METHOD_NAMES, schedule_case
        from kronflow.studies.schedule.timeline import make_timeline

        # A faulty profile is refused here, not once for each method.
        periods = profile_of(prepared, profile)
        make_timeline(prepared, periods)
        whole = ["horizon", "direct"] if prepared.network is None else ["horizon"]
        names = _chosen(prepared, methods, METHOD_NAMES, whole)
        return side_by_side(
            prepared,
            names,
            lambda name: schedule_case(
                _for(prepared, name), replace(settings, method=name, profile=periods)
            ),
        )
    prepared.require_demand()
    further = ["interior_point"] if one_period(prepared).beyond_ramps() else []
    names = _chosen(prepared, methods, METHODS, further)
    return side_by_side(
        prepared, names, lambda n: dispatch_case(_for(prepared, n), replace(settings, method=n))
    )


def _for(case: Case, method: str) -> Case:
    """Under `--opf`, a method that cannot move the set-points runs with the case's own."""
    fixed = case.opf and method in NETWORK_METHODS and not NETWORK_METHODS[method].opf
    return load(case, opf=False) if fixed else case


def side_by_side(case: Case, names: Sequence[str], solve: Callable[[str], Any]) -> Comparison:
    rows: list[dict[str, Any]] = []
    row: dict[str, Any]
    results, exit_code = {}, 0
    for name in names:
        began = time.perf_counter()
        try:
            result = results[name] = solve(name)
        except KronflowError as error:
            exit_code = max(exit_code, error.exit_code)
            status = "not_applicable" if isinstance(error, InputError) else error.status
            row = {"status": status, "reason": str(error), "rounds": len(error.rounds) or None}
        else:
            keys = ("status", "cost", "loss_mw", "system_lambda")
            row = {key: getattr(result, key, None) for key in keys}
            row["balance_error_mw"] = result.check.balance_error_mw
            row["rounds"] = len(result.history)
            row["overloads"] = sum(found.kind == "branch" for found in result.check.violations)
            row |= result.check.figures()
        rows.append({"method": name, **row, "seconds": time.perf_counter() - began})
    answered = [row for row in rows if "cost" in row]
    fixed = [row["method"] for row in answered if _for(case, row["method"]) is not case]
    # Under a price on emissions, the cheapest in money need not be the best.
    total: dict[Any, float] = {name: r.cost + r.emission_cost for name, r in results.items()}
    sound = [
        total[row["method"]]
        for row in answered
        if row["status"] != "approximate"
        and not (case.line_limits and row["overloads"])
        and not (row["method"] in fixed and row["broken_limits"])
    ]
    for row in answered if sound else ():
        row["gap_percent"] = 100 * (total[row["method"]] - min(sound)) / (abs(min(sound)) or 1.0)
    notes = case.notes
    if fixed:
        words = (
            f"The case's own set-points were kept by {', '.join(fixed)}. Such an answer may "
            "violate limits, and so cost less than those of the other methods."
        )
        notes += (Note("uneven", words),)
    if any(result.emission_cost for result in results.values()):
        words = "The gap is in the cost plus the priced emissions, which is what is minimised."
        notes += (Note("gap_with_emissions", words),)
    if case.line_limits and any(row["overloads"] for row in answered):
        words = (
            "A method that leaves overloads can cost less. For a fair comparison, use "
            "--no-line-limits."
        )
        notes += (Note("uneven", words),)
    table = Table.from_records(rows, *_COLUMNS)
    return Comparison(case.name, table, results, notes, 0 if results else exit_code)


def _chosen(
    case: Case, given: Iterable[str] | None, known: Iterable[str], first: Sequence[str] = ()
) -> list[str]:
    names = list(dict.fromkeys([*first, *_applicable(case)]) if given is None else given)
    for name in names:
        require_choice("method", name, ["auto", *known])
    _import_solvers(case, names)
    return names


def _applicable(case: Case) -> list[str]:
    if case.network is None:
        return list(FLEET_METHODS)
    names = [name for name, row in NETWORK_METHODS.items() if row.loop or case.opf]
    return names if case.fleet.nonconvex() else [name for name in names if name != "global"]


def _import_solvers(case: Case, names: Sequence[str]) -> None:
    """So that the first method is not charged for the imports."""
    if case.network is not None:
        import kronflow.studies.dispatch.on_network  # noqa: F401
    for name in names:
        if name in FLEET_METHODS:
            fleet_solver(name)
        if name in NETWORK_METHODS and case.network is not None:
            imported(NETWORK_METHODS[name].loop or NETWORK_METHODS[name].opf)
