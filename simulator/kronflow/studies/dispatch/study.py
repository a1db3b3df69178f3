"""The cheapest dispatch of one period."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kronflow.checks.fleet import check_fleet
from kronflow.grid.case import Case
from kronflow.model.errors import InputError, name_some
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings, StudyOptions
from kronflow.model.problem import Problem, Solution
from kronflow.model.result import Result
from kronflow.model.trace import trace_table
from kronflow.model.types import Floats
from kronflow.network.methods import choose_method, unused_options
from kronflow.solvers.loss_blind import loss_blind_cost
from kronflow.solvers.methods import fleet_solver
from kronflow.studies.dispatch.unit_table import unit_table
from kronflow.studies.load import Source, prepare_study
from kronflow.studies.registry import documented


@documented("dispatch")
def dispatch(case: Source, **options: Any) -> Result:
    """The cheapest dispatch of one period, checked.

    Args:
        case: Anything that `load` takes.

    Returns:
        A `Result`, with `cost`, `status`, `check`, and the tables `units`, `buses` and `branches`.

    Raises:
        InputError, InfeasibleError, ConvergenceError: With the reason in words and as data.
    """
    prepared, given = prepare_study("dispatch", case, options)
    if given.export is None:
        return dispatch_case(prepared, given)
    from kronflow.io.solved_case import export_case, require_exportable

    require_exportable(prepared, given.export, overwrite=given.overwrite)
    result = dispatch_case(prepared, given)
    notes = export_case(result.to_pandapower(), prepared, given.export, overwrite=given.overwrite)
    return replace(result, notes=(*result.notes, *notes))


def dispatch_case(prepared: Case, settings: StudyOptions) -> Result:
    method, reference = settings.method, settings.reference
    prepared.require_costs()
    if settings.decoupled and method == "auto":
        prepared.require_network("--jacobian")
        method = "cfs"
    method = choose_method(
        method, prepared.fleet.ramp_window(), prepared.network is not None, prepared.opf
    )
    prepared = replace(prepared, notes=(*prepared.notes, *unused_options(method, settings)))
    if prepared.network is None:
        if reference != "slack":
            prepared.require_network("--reference")
        result = _on_fleet(prepared, method, settings)
    else:
        from kronflow.studies.dispatch.on_network import on_network

        result = on_network(prepared, method, settings)
    result.check.require_passed(method, result.history)
    if settings.trace:
        result = replace(
            result, trace_table=trace_table(result.history, result.fleet.labels, prepared.loss)
        )
    return result


def finite_window(case: Case) -> Fleet:
    """The units as a fleet solver takes them: narrowed by their ramps, with finite ranges."""
    window = case.fleet.ramp_window()
    open_ended = window.names(~np.isfinite(window.p_max_mw - window.p_min_mw))
    if open_ended:
        raise InputError(
            f"{case.name}: without a network, unit {name_some(open_ended)} needs a minimum and a "
            "maximum output. Give them in the net or with --units.",
            elements=open_ended,
        )
    return window


def _on_fleet(case: Case, method: str, settings: Settings) -> Result:
    fleet, demand_mw = case.fleet, case.require_demand()

    def solve(closed: Fleet) -> tuple[Floats, tuple[Problem, Solution]]:
        problem = Problem(closed, demand_mw, case.loss)
        solution = fleet_solver(method)(problem, settings)
        return solution.p_mw, (problem, solution)

    problem, solution = fleet.ramp_window().solve_closed(abs(demand_mw), solve)
    p_mw = solution.p_mw
    delivery = np.ones(len(fleet)) if case.loss is None else 1 - case.loss.incremental(p_mw)
    comparable = case.loss is not None and not problem.fleet.nonconvex()
    return Result(
        case=case.name,
        method=method,
        status=solution.status,
        cost=fleet.cost(p_mw),
        lower_bound=solution.lower_bound,
        demand_mw=problem.demand_mw,
        loss_mw=problem.loss_mw(p_mw),
        system_lambda=solution.system_lambda,
        check=check_fleet(fleet, problem.demand_mw, case.loss, p_mw),
        fleet=fleet,
        unit_table=unit_table(fleet, p_mw, solution.system_lambda * delivery, delivery),
        history=solution.rounds,
        find_loss_blind_cost=partial(loss_blind_cost, problem) if comparable else None,
        notes=(*case.notes, *solution.notes),
    )
