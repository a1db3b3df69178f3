"""One dispatch under a price or a cap on emissions, or with a reserve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kronflow.checks.fleet import TOLERANCE_MW
from kronflow.checks.requirements import broken_requirements, held_reserve_mw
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
from kronflow.studies.dispatch.on_fleet import fleet_result
from kronflow.studies.requirements import one_period, refuse_beyond, reserve_notes

_METHOD = "interior_point"


def dispatch_required(
    case: Case, settings: StudyOptions, plain: Callable[[Case, StudyOptions], Result]
) -> Result:
    """A price that is a plain cost is left to `plain`, and so to any method."""
    horizon, price = one_period(case), case.emission_price
    if not horizon.beyond_ramps():
        result = plain(replace(case, fleet=case.fleet.priced(price)), settings)
        return _in_money(case, horizon, result, price)
    if settings.concerns_outages:
        raise InputError(
            "--secure is not held with --reserve, --emission-cap or a price on emissions that are "
            "exponential. Drop one, and test the dispatch afterwards with audit."
        )
    method = "cfs" if settings.decoupled and settings.method == "auto" else settings.method
    refuse_beyond(horizon, method, able=method in ("auto", _METHOD))
    optimiser = Optimiser(_balances_of(case), settings)
    if (found := optimiser.one_try(horizon)) is None:
        plain(case, replace(settings, method="auto"))  # This raises what is wrong in any case.
    if (found := optimiser.optimum(horizon, found)) is None:
        raise _unmet(optimiser, horizon)
    p_mw, fleet, prices = found.p_mw[0], case.fleet, found.outcome.prices
    if case.emission_cap is not None:
        price = (price or 0.0) + emission_cap.price(prices)
    reserve_price = float(reserve.prices(prices, horizon)[0])
    # With what each unit's next MW costs in emissions and in reserve, this is a plain optimum.
    headroom_mw = fleet.p_max_mw - p_mw
    gives_up = (headroom_mw > 0) & ~(headroom_mw > fleet.column("reserve_max_mw") - TOLERANCE_MW)
    tolls = reserve_price * gives_up
    if price and fleet.emissions is not None:
        tolls = tolls + price * fleet.emissions.slope(p_mw)
    tolled = replace(fleet.costs, c0=fleet.costs.c0 - tolls * p_mw, c1=fleet.costs.c1 + tolls)
    result = _result(replace(case, fleet=replace(fleet, costs=tolled)), found, settings)
    if case.reserve_mw is not None:
        result = replace(
            result,
            reserve_mw=float(held_reserve_mw(horizon, found.p_mw)[0]),
            reserve_price=reserve_price,
            notes=(*result.notes, *reserve_notes(fleet)),
        )
    return _in_money(case, horizon, result, price)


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
    words = "The interior point found no dispatch, though there is one without the emissions."
    return ConvergenceError(words, diagnosis=Diagnosis("not_settled"))


def _result(case: Case, found: Found[Any], settings: StudyOptions) -> Result:
    p_mw, outcome = found.p_mw[0], found.outcome
    cost, loss_mw = case.fleet.cost(p_mw), float(p_mw.sum()) - case.require_demand()
    rounds = tuple(
        Round(step.mean_price, step.cost + cost - outcome.cost, np.nan, step.surplus)
        for step in outcome.history
    )
    rounds = (*rounds[:-1], replace(rounds[-1], cost=cost, loss_mw=loss_mw))
    if case.network is not None:
        from kronflow.network.operable import as_solution
        from kronflow.network.prices import reference_weights
        from kronflow.studies.dispatch.on_network import network_result

        solution = as_solution(
            case, replace(found.balances.solution(outcome).period(0), rounds=rounds)
        )
        weights = reference_weights(case.network, settings.reference)
        return network_result(case, solution, _METHOD, weights)
    price, proved = float(found.balances.prices(outcome)[0]), found.balances.is_proved(outcome)
    problem = Problem(case.fleet, case.require_demand(), case.loss)
    status: Status = "optimal" if proved else "locally_optimal"
    return fleet_result(
        case, _METHOD, problem, Solution(p_mw, price, status, rounds, cost if proved else None)
    )


def _in_money(case: Case, horizon: Horizon, result: Result, price: float | None) -> Result:
    """From a result for other costs. Its incremental costs and prices stay."""
    fleet, p_mw = case.fleet, np.asarray(result.unit_table["p_mw"])
    costs = fleet.costs.value(p_mw)
    columns = {**result.unit_table.columns, "cost": costs}
    extra = float((np.asarray(result.unit_table["cost"]) - costs).sum())
    if fleet.emissions is not None:
        columns["emission_t"] = fleet.emissions.value(p_mw)
    broken = [found for _, found in broken_requirements(horizon, p_mw[None], TOLERANCE_MW)]
    notes = result.notes
    if stores := fleet.names(fleet.is_store):
        words = (
            f"one dispatch holds no energy limits, so none of {name_some(stores)}; a schedule does."
        )
        notes += (Note("energy_unused", words),)
    result = replace(
        result,
        fleet=fleet,
        unit_table=Table(columns),
        check=replace(result.check, violations=(*result.check.violations, *broken)),
        emission_price=price,
        notes=notes,
    )
    if not price and case.reserve_mw is None:
        return result
    cost, islands, make_net = result.cost - extra, result.island_table, None
    if case.network is not None:
        own = [float(costs[island.units].sum()) for island in case.network.islands]
        islands = Table({**islands.columns, "cost": own})
        make_net = partial(_net_in_money, case, result, cost)
    return replace(
        result,
        cost=cost,
        lower_bound=result.lower_bound and result.lower_bound - extra,
        island_table=islands,
        find_loss_blind_cost=None,
        find_fixed_set_point_cost=None,
        make_net=make_net,
    )


def _net_in_money(case: Case, result: Result, cost: float) -> Any:
    from kronflow.studies.dispatch.returned_net import returned_net

    return returned_net(case, result.to_pandapower(), result.bus_table, cost)
