"""One dispatch with further requirements: a price or a cap on emissions, or a reserve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kronflow.checks.fleet import TOLERANCE_MW
from kronflow.checks.requirements import carried_reserve_mw, violated_requirements
from kronflow.grid.case import Case
from kronflow.model.errors import ConvergenceError, Diagnosis, InputError, KronflowError, name_some
from kronflow.model.horizon import Horizon
from kronflow.model.options import StudyOptions
from kronflow.model.problem import Problem, Solution
from kronflow.model.progress import Round
from kronflow.model.result import Result
from kronflow.model.table import Table
from kronflow.model.types import Floats, Status
from kronflow.model.wording import Note
from kronflow.solvers.horizon import diagnosis
from kronflow.solvers.horizon.balances import FleetBalances
from kronflow.solvers.horizon.blocks import emission_cap, reserve
from kronflow.solvers.horizon.convex import Found, Optimiser
from kronflow.studies.dispatch.adders import CostAdders
from kronflow.studies.dispatch.on_fleet import fleet_result
from kronflow.studies.requirements import (
    c1_on_storage_notes,
    one_period,
    refuse_beyond,
    reserve_notes,
)

_METHOD = "interior_point"


def dispatch_required(
    case: Case, settings: StudyOptions, plain: Callable[[Case, StudyOptions], Result]
) -> Result:
    """A price on polynomial emissions is just a cost, so `plain` solves it by any method."""
    horizon, price = one_period(case), case.emission_price
    if not horizon.beyond_ramps():
        return _with_requirements(plain(case, settings), horizon, CostAdders(price))
    if settings.concerns_outages:
        raise InputError(
            "--secure cannot be combined with --reserve, --emission-cap or a price on "
            "exponential emissions. Drop one, and test the dispatch afterwards with audit."
        )
    method = "cfs" if settings.decoupled and settings.method == "auto" else settings.method
    refuse_beyond(horizon, method, able=method in ("auto", _METHOD))
    optimiser = Optimiser(_balances_of(case), settings)
    if (found := optimiser.one_try(horizon)) is None:
        # This raises if the case is infeasible even without the requirements.
        plain(replace(case, emission_price=None), replace(settings, method="auto"))
    if (found := optimiser.optimum(horizon, found)) is None:
        raise _unmet(optimiser, horizon)
    prices, reserve_price = found.outcome.prices, None
    if case.emission_cap is not None:
        price = (price or 0.0) + emission_cap.price(prices)
    if case.reserve_mw is not None:
        reserve_price = float(reserve.prices(prices, horizon)[0])
    adders = CostAdders(price, reserve_price)
    return _with_requirements(_result(case, found, settings, adders), horizon, adders)


def _balances_of(case: Case) -> Callable[[Horizon, Floats | None], Any]:
    if case.network is None:
        return FleetBalances
    from kronflow.network.schedule.balances import NetworkBalances

    return partial(NetworkBalances, case)


def _unmet(optimiser: Optimiser[Any], horizon: Horizon) -> KronflowError:
    if horizon.emission_cap_t is not None and optimiser.has_schedule(horizon.without_ending()):
        return diagnosis.at_the_end(optimiser, horizon)
    if horizon.reserve_mw is not None:
        return diagnosis.no_reserve(optimiser, horizon.without_ending())
    words = "The interior point found no dispatch, though there is one if emissions are ignored."
    return ConvergenceError(words, diagnosis=Diagnosis("not_settled"))


def _result(case: Case, found: Found[Any], settings: StudyOptions, adders: CostAdders) -> Result:
    p_mw, outcome = found.p_mw[0], found.outcome
    cost, loss_mw = case.fleet.cost(p_mw), float(p_mw.sum()) - case.require_demand()
    objective = cost + _emission_cost(found.horizon, p_mw)  # As in every other method's history.
    rounds = tuple(
        Round(step.mean_price, step.cost + objective - outcome.cost, np.nan, step.surplus)
        for step in outcome.history
    )
    rounds = (*rounds[:-1], replace(rounds[-1], cost=objective, loss_mw=loss_mw))
    if case.network is not None:
        from kronflow.network.by_interior_point import as_solution
        from kronflow.network.prices import reference_weights
        from kronflow.studies.dispatch.on_network import network_result

        solution = as_solution(
            case, replace(found.balances.solution(outcome).period(0), rounds=rounds)
        )
        weights = reference_weights(case.network, settings.reference)
        return network_result(case, solution, _METHOD, weights, adders)
    price, proved = float(found.balances.prices(outcome)[0]), found.balances.is_proved(outcome)
    problem = Problem(case.fleet, case.require_demand(), case.loss)
    status: Status = "optimal" if proved else "locally_optimal"
    answer = Solution(p_mw, price, status, rounds, cost if proved else None)
    return fleet_result(case, _METHOD, problem, answer, adders)


def _emission_cost(horizon: Horizon, p_mw: Floats) -> float:
    return horizon.emission_price * float(horizon.emissions_t(p_mw[None]).sum())


def _with_requirements(result: Result, horizon: Horizon, adders: CostAdders) -> Result:
    """The result with its emissions and reserve, and with their limits in its check."""
    fleet, columns, notes = result.fleet, dict(result.unit_table.columns), list(result.notes)
    p_mw, reserve_mw = np.asarray(columns["p_mw"]), None
    if fleet.emissions is not None:
        columns["emission_t"] = fleet.emissions.value(p_mw)
    if horizon.reserve_mw is not None:
        reserve_mw = float(carried_reserve_mw(horizon, p_mw[None])[0])
        notes += reserve_notes(fleet)
    if storage_units := fleet.names(fleet.is_storage):
        words = f"A single dispatch ignores the energy limits of {name_some(storage_units)}."
        notes.append(Note("energy_unused", f"{words} A schedule enforces them."))
    notes += c1_on_storage_notes(fleet)
    violated = [found for _, found in violated_requirements(horizon, p_mw[None], TOLERANCE_MW)]
    return replace(
        result,
        unit_table=Table(columns),
        check=replace(result.check, violations=(*result.check.violations, *violated)),
        emission_price=adders.emission_price,
        emission_cost=_emission_cost(horizon, p_mw),
        reserve_mw=reserve_mw,
        reserve_price=adders.reserve_price,
        notes=tuple(notes),
    )
