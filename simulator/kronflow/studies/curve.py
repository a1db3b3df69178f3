"""Dispatch, cost and lambda for every reachable demand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kronflow.changes.one_period import with_changes
from kronflow.checks.fleet import check_fleet, unit_violations
from kronflow.grid.case import Case
from kronflow.model.change import Change
from kronflow.model.check import Check, Extremes
from kronflow.model.display import Block, Kind, Listing, Presentable, Title, note_remarks
from kronflow.model.errors import ConvergenceError, InfeasibleError, InputError, KronflowError
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import OPTIONS, Settings, StudyOptions
from kronflow.model.problem import Problem
from kronflow.model.table import Column, Table, frame_of
from kronflow.model.types import Floats
from kronflow.model.wording import Note
from kronflow.network.methods import choose_method, method_notes
from kronflow.solvers import exact
from kronflow.solvers.capacity import demand_range
from kronflow.solvers.classic import sequential
from kronflow.solvers.methods import fleet_solver
from kronflow.studies.dispatch.study import finite_window
from kronflow.studies.emission_curve import dispatches_under_caps
from kronflow.studies.load import Source, prepare_study
from kronflow.studies.registry import documented

if TYPE_CHECKING:
    import pandas as pd

    from kronflow.network.solution import NetworkSolution

_MOST_UNITS_FOR_BREAKPOINTS = 2000
"""Every breakpoint has a row of outputs, so memory grows with the square of the units."""
_EDGE_BISECTIONS = 10
_ROWS_SHOWN = 41


@dataclass(frozen=True, eq=False)
class _Point:
    demand_mw: float
    status: str
    p_mw: Floats | None = None
    system_lambda: float = np.nan
    check: Check | None = None
    reason: str = ""
    other_cost: float = 0.0
    marginal_cost: float = np.nan
    """The slope of the curve. On a network all loads grow, so it is not the slack's price."""


@dataclass(frozen=True, eq=False, repr=False)
class CostCurve(Presentable):
    """A demand that has no dispatch is a row with its reason."""

    kind: ClassVar[Kind] = "curve"
    case: str
    method: str
    fleet: Fleet
    point_table: Table
    p_mw: Floats
    """A row per point and a column per unit; NaN where there is no dispatch."""
    check: Check
    """Of all points together, with the largest balance error."""
    notes: tuple[Note, ...]

    points = frame_of("point_table")

    @cached_property
    def outputs(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.p_mw, self.points.index, list(self.fleet.labels), copy=True)

    def tables(self) -> dict[str, Table]:
        outputs = {f"p_mw:{label}": self.p_mw[:, k] for k, label in enumerate(self.fleet.labels)}
        return {"curve": Table({**self.point_table.columns, **outputs})}

    def _fields(self) -> dict[str, Any]:
        points = Table({**self.point_table.columns, "p_mw": self.p_mw})
        fields = {name: getattr(self, name) for name in ("case", "method", "check", "notes")}
        return fields | {"units": self.fleet.labels, "points": points}

    def _shown(self) -> tuple[str, dict[str, tuple[str, str]]]:
        return "cost curve", {
            "demand_mw": ("demand MW", ".3f"),
            "cost": ("cost /h", ".2f"),
            "marginal_cost": ("marginal cost /MWh", ".4f"),
        }

    def blocks(self) -> list[Block]:
        count = len(self.point_table)
        rows = np.unique(np.linspace(0, count - 1, _ROWS_SHOWN).round().astype(np.intp))
        title, shown = self._shown()
        shown |= {"loss_mw": ("loss MW", ".3f"), "status": ("status", "")}
        if not self.check.within_limits:
            shown["broken_limits"] = ("violated limits", ".0f")
        caption = (
            f"{len(rows)} of {count} points; --json and --out give all" if len(rows) < count else ""
        )
        return [
            Title(f"{self.case}: {title} by {self.method}"),
            Listing(self.point_table.take(rows), shown, caption),
            *self.check.blocks(),
            *note_remarks(self.notes),
        ]


class EmissionCurve(CostCurve):
    """Its points run from the cheapest dispatch of one demand to the cleanest."""

    kind = "emission curve"

    def _shown(self) -> tuple[str, dict[str, tuple[str, str]]]:
        return "cost against emissions", {
            "emission_t": ("emissions t/h", ".6g"),
            "cost": ("cost /h", ".2f"),
            "emission_price": ("price /t", ".4f"),
        }


@documented("curve")
def cost_curve(case: Source, **options: Any) -> CostCurve:
    """Trace the dispatch, its cost and its marginal cost over the range of demand.

    The curve has `points` evenly spaced demands. On a network, all loads scale together. A fleet
    with convex costs and no losses also gets every breakpoint, between which lambda and the outputs
    are linear, and the method "sequential" gives each of its steps. With `emissions`, the demand
    stays fixed and a cap on emissions is lowered instead.

    Args:
        case: A file, a name, a pandapower net, or anything else that `load` takes.

    Returns:
        The tables `points`, with the cost and prices at each demand, and `outputs`, by unit.
    """
    prepared, settings = prepare_study("curve", case, options)
    method, points = settings.method, settings.points
    prepared.require_costs()
    if settings.emissions:
        return _against_emissions(prepared, settings)
    for name in ("emission_price", "emission_cap", "reserve_mw"):
        if getattr(prepared, name) is not None:
            raise InputError(
                f"A curve over all demands does not take {OPTIONS[name].flag}. Use --emissions "
                "for the trade-off at one demand, or sweep the demand in a scenario."
            )
    fleet = prepared.fleet
    method = choose_method(method, fleet.ramp_window(), prepared.network is not None, prepared.opf)
    if prepared.network is None:
        found = _on_fleet(prepared, method, points, settings)
    else:
        found = _NetworkTracer(prepared, method, settings).trace(points)
    if all(point.p_mw is None for point in found):
        own = min(found, key=lambda point: abs(point.demand_mw - (prepared.demand_mw or 0)))
        kind = InfeasibleError if own.status == InfeasibleError.status else ConvergenceError
        raise kind(f"No demand has a dispatch. At {own.demand_mw:.6g} MW: {own.reason}")
    p_mw = np.array([np.full(len(fleet), np.nan) if p.p_mw is None else p.p_mw for p in found])
    demand_mw = np.array([point.demand_mw for point in found])
    columns: dict[str, Column] = {
        "demand_mw": demand_mw,
        "cost": fleet.unit_costs(p_mw).sum(axis=1) + [point.other_cost for point in found],
        "system_lambda": np.array([point.system_lambda for point in found]),
        "loss_mw": p_mw.sum(axis=1) - demand_mw,
        "status": [point.status for point in found],
        "reason": [point.reason for point in found],
        "marginal_cost": np.array([point.marginal_cost for point in found]),
    }
    notes = (*prepared.notes, *method_notes(method, settings))
    limits = Table.from_records([p.check.figures() if p.check else {} for p in found])
    if fleet.emissions is not None:
        columns["emission_t"] = fleet.emissions.value(p_mw).sum(axis=1)
    table = Table({**columns, **limits.columns})
    return CostCurve(prepared.name, method, fleet, table, p_mw, _joint_check(found), notes)


def _against_emissions(case: Case, settings: StudyOptions) -> EmissionCurve:
    found = dispatches_under_caps(case, settings)
    names: tuple[str, ...] = ("emission_t", "cost", "emission_price")
    names += ("demand_mw", "system_lambda", "loss_mw", "status")
    rows = [
        {"point": n, **{name: getattr(result, name) for name in names}, **result.check.figures()}
        for n, result in enumerate(found, 1)
    ]
    p_mw = np.array([result.unit_table["p_mw"] for result in found])
    check = _joint_check([_Point(r.demand_mw, r.status, check=r.check) for r in found])
    table, first = Table.from_records(rows), found[0]
    return EmissionCurve(case.name, first.method, case.fleet, table, p_mw, check, first.notes)


def _on_fleet(case: Case, method: str, points: int, settings: Settings) -> list[_Point]:
    window, loss, bands = finite_window(case), case.loss, case.loss_bands

    def loss_at(demand_mw: float) -> LossFormula | None:
        return loss if bands is None else bands.at(demand_mw)

    def checked(demand_mw: float, status: str, p_mw: Floats, price: float) -> _Point:
        check = check_fleet(case.fleet, demand_mw, loss_at(demand_mw), p_mw)
        return _Point(demand_mw, status, p_mw, price, check, marginal_cost=price)

    def tabulated(status: str, demands: Floats, prices: Floats, outputs: Floats) -> list[_Point]:
        return [checked(d, status, p, x) for d, x, p in zip(demands, prices, outputs, strict=True)]

    if method == "sequential":
        if bands is not None:
            raise InputError("The one pass of method sequential takes one loss formula, not bands.")
        return tabulated("feasible", *sequential.sweep(window, loss, settings))
    ends = demand_range(window, loss_at(-np.inf))[0], demand_range(window, loss_at(np.inf))[1]
    found, demands = [], np.unique(np.linspace(*ends, points))
    if method == "exact" and loss is None and len(window) <= _MOST_UNITS_FOR_BREAKPOINTS:
        corners = exact.breakpoints(window)
        found = tabulated("optimal", *corners)
        demands = demands[np.abs(demands[:, None] - corners[0]).min(axis=1) > 1e-9]
    solve, quiet = fleet_solver(method), replace(settings, progress=None)
    for done, demand_mw in enumerate(demands.tolist()):
        settings.report("cost curve", done, len(demands))
        try:
            solution = solve(Problem(window, demand_mw, loss_at(demand_mw)), quiet)
        except InputError:
            raise
        except KronflowError as error:
            found.append(_Point(demand_mw, error.status, reason=str(error)))
            continue
        if solution.interrupted:
            raise KeyboardInterrupt
        found.append(checked(demand_mw, solution.status, solution.p_mw, solution.system_lambda))
    return sorted(found, key=lambda point: point.demand_mw)


class _NetworkTracer:
    """Solves one demand after another, each from the last that had an answer."""

    def __init__(self, case: Case, method: str, settings: Settings) -> None:
        self._case, self._method, self._settings = case, method, settings
        self._window = case.fleet.ramp_window()
        self._warm: NetworkSolution | None = None

    def trace(self, points: int) -> list[_Point]:
        network = self._case.require_network("this curve")
        unloaded_mw = network.scaled(0, 0).demand_mw
        # Losses let the demand fall a little below the summed minimum outputs.
        least_mw = float(self._window.p_min_mw.sum())
        low = max(least_mw - 0.05 * abs(least_mw), unloaded_mw)
        high = min(
            float(self._window.p_max_mw.sum()), unloaded_mw + 5 * (network.demand_mw - unloaded_mw)
        )
        # The case's own demand is the likeliest to have a dispatch.
        demands = np.union1d(np.linspace(low, max(high, low), points), network.demand_mw)
        found = []
        for done, demand_mw in enumerate(demands.tolist()):
            self._settings.report("cost curve", done, len(demands))
            found.append(self._solve(demand_mw))
        solved = [k for k, point in enumerate(found) if point.p_mw is not None]
        if not solved:
            return found
        first, last = solved[0], solved[-1]
        above = self._edge(found[last], found[last + 1]) if last + 1 < len(found) else []
        below = self._edge(found[first], found[first - 1])[::-1] if first else []
        return [*below, *found[first : last + 1], *above]

    def _edge(self, inside: _Point, outside: _Point) -> list[_Point]:
        """The last demand that has a dispatch, and the first that has none."""
        start = inside
        for _ in range(_EDGE_BISECTIONS):
            middle = self._solve((inside.demand_mw + outside.demand_mw) / 2)
            inside, outside = (inside, middle) if middle.p_mw is None else (middle, outside)
        return [outside] if inside is start else [inside, outside]

    def _solve(self, demand_mw: float) -> _Point:
        from kronflow.checks.ac import check_ac
        from kronflow.network.solution import solve_network

        # The curve is of the load that is supplied, so it is scaled after any outage.
        network = self._case.require_network("this curve")
        load_mw = float(network.loads.mva.real @ (network.loads.node >= 0))
        if load_mw <= 0:
            raise InputError(f"{self._case.name} has no loads to scale along a curve.")
        factor = max(1 + (demand_mw - network.demand_mw) / load_mw, 0.0)
        case = with_changes(self._case, [Change("load", "factor", factor)])
        settings = replace(self._settings, progress=None)
        try:
            self._warm = found = solve_network(case, self._method, settings, self._warm)
            p_mw = found.point.p_mw
            others = unit_violations(case.fleet, p_mw)
            check = check_ac(case, found.point, others, enforced=found.enforced).check
        except KronflowError as error:
            # Kron's formula has no answer at no load, which is one point and no fault of the input.
            if isinstance(error, InputError) and case.require_network("this curve").loads.mva.any():
                raise
            return _Point(demand_mw, error.status, reason=str(error))
        if found.interrupted:
            raise KeyboardInterrupt
        slope = found.cost_of_more_load(self._case.require_network("this curve").loads.mva)
        other = found.network.cost_of(found.point.set_points)
        return _Point(demand_mw, found.status, p_mw, found.system_lambda, check, "", other, slope)


def _joint_check(points: Sequence[_Point]) -> Check:
    """Each violated limit is listed once, at the first demand that violates it."""
    checks = [(point.demand_mw, point.check) for point in points if point.check is not None]
    first = {
        (found.kind, found.element): replace(
            found, message=f"at {demand_mw:.6g} MW, {found.message}"
        )
        for demand_mw, check in reversed(checks)
        for found in check.violations
    }
    worst = max((check.balance_error_mw for _, check in checks), key=abs)
    spans = [check.extremes for _, check in checks if check.extremes is not None]
    extremes = Extremes.over(np.array([astuple(span) for span in spans])) if spans else None
    by = f"{checks[0][1].by}, {len(checks)} points"
    cures = {kind: flag for _, check in checks for kind, flag in check.cures.items()}
    return Check(worst, tuple(first.values()), by, extremes, cures)
