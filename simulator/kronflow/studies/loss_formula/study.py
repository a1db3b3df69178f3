"""Derive B coefficients from a network, and state how far to trust them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kronflow.grid import sensitivity
from kronflow.grid.case import Case
from kronflow.grid.injections import summed_at
from kronflow.grid.timeline import Timeline
from kronflow.losses.accuracy import measure
from kronflow.losses.fit import fitted_formula
from kronflow.losses.history import ENOUGH_PERCENT, History, held_out
from kronflow.losses.kron import kron_formula
from kronflow.losses.sampling import BasePoint
from kronflow.losses.taylor import taylor_formula
from kronflow.model.errors import InputError, KronflowError, require_choice
from kronflow.model.loss import LossFormula
from kronflow.model.options import Settings, StudyOptions
from kronflow.model.problem import Problem, Solution
from kronflow.model.table import Table
from kronflow.model.types import Floats, Ints
from kronflow.model.wording import Note
from kronflow.network.islands import island_fleet
from kronflow.network.methods import choose_method
from kronflow.network.over_time import with_loads_as_slack
from kronflow.network.solution import NetworkSolution
from kronflow.network.start import move_outputs
from kronflow.network.state import IslandState
from kronflow.solvers import exact
from kronflow.solvers.methods import fleet_solver
from kronflow.studies.load import Source, prepare_study
from kronflow.studies.loss_formula.result import DerivedFormula, DispatchCost
from kronflow.studies.operating_point import (
    default_point,
    operating_point,
    optimum,
    solved_if_optimum,
)
from kronflow.studies.profile_points import ProfilePoints, profile_points
from kronflow.studies.registry import documented

_Parts = Sequence[tuple[Ints, LossFormula]]
"""For each island: its units, and its formula."""
METHOD_NAMES = ("taylor", "kron", "fit")


@documented("losses")
def loss_formula(case: Source, **options: Any) -> DerivedFormula:
    """Derive a network's B coefficients, and measure their error against AC power flows.

    The loss in MW is `P'BP + B0'P + B00`, for the units' outputs P in MW. The formula is derived at
    the operating point that `at` names. By default that is the optimum without line limits, or the
    base case if there are no costs.

    Args:
        case: A file, a name, a pandapower net, or anything else that `load` takes.

    Returns:
        The coefficients `b`, `b0` and `b00`, their `accuracy`, and the `dispatch_cost` of using
        them. With a `profile` the formula is fitted to its periods, and `bands` may hold a formula
        for each band of demand. Pass the result as `loss` to dispatch with it.
    """
    prepared, given = prepare_study("losses", case, options)
    require_choice("method", given.method, ["auto", *METHOD_NAMES])
    prepared.require_network("deriving a loss formula")
    if given.profile is not None:
        return _over_profile(prepared, given)
    return _at_one_point(replace(prepared, line_limits=False), given)


def _at_one_point(case: Case, given: StudyOptions) -> DerivedFormula:
    network = case.require_network("deriving a loss formula")
    method = METHOD_NAMES[0] if given.method == "auto" else given.method
    at = solved_if_optimum(case, default_point(case) if given.at is None else given.at)
    states, words = operating_point(case, at)
    parts, tests = [], []
    for state in states:
        island, point = state.island, state.point
        base = BasePoint(island, point.p_mw, point.flow, case.fleet.p_max_mw[island.units])
        for_fit, for_test = np.random.SeedSequence(given.seed).spawn(2)
        if method == "kron":
            formula = kron_formula(island, point.flow, point.p_mw)
        elif method == "taylor":
            formula = taylor_formula(base)
        else:
            formula = fitted_formula(base, given.spread, for_fit)
        parts.append((island.units, formula))
        tests.append(measure(formula, base, given.spread, given.samples, for_test))
    accuracy, samples = max(tests, key=lambda test: np.nan_to_num(test[0].rms_percent))

    notes = [*case.notes, *network.unsupplied_notes()]
    if accuracy.unsolved:
        reason = f"{accuracy.unsolved} of {given.samples} samples have no power flow solution."
        notes.append(Note("samples_unsolved", reason))
    if len(states) > 1:
        reason = "The errors are those of the island where they are worst."
        notes.append(Note("worst_island", reason))
    try:
        found = at if isinstance(at, NetworkSolution) else optimum(case, Settings())
        cost = _dispatch_cost(case, parts, _without_limits(case, found))
    except KronflowError as error:
        cost, reason = None, f"The cost of dispatching by this formula is not known. {error}"
        notes.append(Note("no_optimum", reason))
    p_mw = network.by_unit([state.point.p_mw for state in states])
    dc_mw = sum(state.island.demand_mw for state in states) - network.demand_mw
    return _result(
        case, given, parts, p_mw, notes, dc_mw, method=method, at=words, accuracy=accuracy,
        sample_table=samples, dispatch_cost=cost,
        loss_mw=sum(state.point.flow.loss_mw for state in states),
        demand_mw=network.demand_mw,
    )  # fmt: skip


def _without_limits(case: Case, found: NetworkSolution) -> Sequence[IslandState]:
    """The optimum that a formula can aim at. Under `--opf`, that at the set-points found."""
    if case.opf:
        network = found.network.at_set_points(found.point)
        found = optimum(replace(case, network=network, opf=False), Settings())
    return found.states


def _over_profile(case: Case, given: StudyOptions) -> DerivedFormula:
    if given.method not in ("auto", "fit"):
        raise InputError(f"Method {given.method} works at one point. Drop it, or drop --profile.")
    points = profile_points(case, given)
    case = points.timeline.case
    _require_one_network(points.timeline)
    tested = held_out(len(points.timeline), given.seed)
    history, typical = _history(points)
    parts, bands = history.fit(~tested), history.better_bands(~tested)
    accuracy, samples = history.test(history.in_bands(~tested, 1), tested)
    periods = [points.timeline.labels[t] for t in np.flatnonzero(tested)]
    band_accuracy, notes = bands and history.test(bands, tested)[0], list(points.notes)
    if (band_accuracy or accuracy).rms_percent > ENOUGH_PERCENT:
        words = (
            "A loss formula depends only on the units' outputs. The error that is left comes "
            "from loads and fixed outputs that vary independently of the units."
        )
        notes.append(Note("loads_move_apart", words))
    dc_mw = float(
        np.mean(history.p_mw.sum(axis=1) - history.loss_mw.sum(axis=1) - history.demand_mw)
    )
    return _result(
        case, given, parts, history.p_mw[typical], notes, dc_mw, method="fit",
        at=f"{points.at}, over {len(tested):,} periods", accuracy=accuracy,
        sample_table=Table({**samples.columns, "period": periods}), dispatch_cost=None,
        loss_mw=float(history.loss_mw[typical].sum()), demand_mw=float(history.demand_mw[typical]),
        bands=bands, band_accuracy=band_accuracy,
    )  # fmt: skip


def _require_one_network(timeline: Timeline) -> None:
    """A formula depends on the outputs, so generators may go out of service. Branches may not."""
    for topology, periods in timeline.by_topology():
        supply, whole = topology.supply, topology.whole
        if supply and not (
            supply.links.all()
            and supply.dc_lines.all()
            and len(supply.slacks) == len(whole.islands)
        ):
            raise InputError(
                f"Period {timeline.labels[periods[0]]}: a branch, a DC line or a whole island is "
                "out of service, and a loss formula holds for one network only. Derive a formula "
                "for each state of the network."
            )


def _history(points: ProfilePoints) -> tuple[History, int]:
    """With the period of the median demand."""
    timeline = points.timeline
    network, demand_mw = timeline.case.require_network("a loss formula"), timeline.horizon.demand_mw
    typical = int(np.argsort(demand_mw)[len(timeline) // 2])
    p_mw, incremental = np.empty((2, len(timeline), len(network.unit_bus)))
    loss_mw, islands = np.empty((len(timeline), len(network.islands))), []
    for t, (p_mw[t], flows) in enumerate(points.periods):
        load_mva = summed_at(network.loads.node, timeline.loads_mva[t], network.size)
        own_islands = timeline.topology(t).network.islands  # A new slack may change their order.
        by_first_node = {i.nodes[0]: flow for i, flow in zip(own_islands, flows, strict=True)}
        for number, island in enumerate(network.islands):
            flow = by_first_node[island.nodes[0]]
            following = with_loads_as_slack(flow, load_mva[island.nodes])
            incremental[t, island.units] = 1 - sensitivity.delivery(following)[island.unit_node]
            loss_mw[t, number] = flow.loss_mw
            if t == typical:
                islands.append(
                    (island.units, sensitivity.Lagrangian(following).hessian(island.unit_node))
                )
    return History(demand_mw, p_mw, incremental, loss_mw, islands), typical


def _result(
    case: Case,
    given: StudyOptions,
    parts: _Parts,
    p_mw: Floats,
    notes: list[Note],
    dc_mw: float,
    **fields: Any,
) -> DerivedFormula:
    network, fleet = case.require_network("a loss formula"), case.fleet
    if len(parts) > 1:
        words = (
            "Each island has its own terms, and the formula is their sum. A dispatch by it would "
            "treat the islands as one."
        )
        notes.append(Note("islands_summed", words))
    formula = LossFormula.of_parts(parts)
    if len(network.dc_lines) and abs(dc_mw) > 1e-6:
        formula = replace(formula, b00=formula.b00 + dc_mw)
        fields["loss_mw"] += dc_mw
        if bands := fields.get("bands"):
            shifted = tuple(replace(own, b00=own.b00 + dc_mw) for own in bands.formulas)
            fields["bands"] = replace(bands, formulas=shifted)
        words = (
            f"B00 includes {dc_mw:.6g} MW that DC lines lose, as a constant. The samples, the "
            "errors and the islands' terms are those of the AC network."
        )
        notes.append(Note("dc_loss_in_b00", words))
    # A table of units needs both limits, so the open ones are closed far out.
    closed = fleet.closed(max(sum(i.size_mva for i in network.islands), float(np.abs(p_mw).max())))
    islands = [
        {"slack_bus": island.slack_bus, "units": fleet.names(units), "b00": formula.b00}
        for island, (units, formula) in zip(network.islands, parts, strict=True)
    ]
    return DerivedFormula(
        case=case.name,
        formula=formula,
        fleet=replace(
            fleet,
            p_min_mw=np.where(np.isfinite(fleet.p_min_mw), fleet.p_min_mw, closed.p_min_mw),
            p_max_mw=np.where(np.isfinite(fleet.p_max_mw), fleet.p_max_mw, closed.p_max_mw),
        ),
        p_mw=p_mw,
        base_mva=given.base_mva,
        notes=tuple(notes),
        island_table=Table.from_records(islands),
        **fields,
    )


def _dispatch_cost(case: Case, parts: _Parts, best: Sequence[IslandState]) -> DispatchCost:
    pairs = zip(parts, best, strict=True)
    cost, least, error_mw = np.sum([_by_formula(case, f, state) for (_, f), state in pairs], axis=0)
    return DispatchCost(
        cost, least, cost - least, 100 * (cost - least) / (abs(least) or 1), error_mw
    )


def _by_formula(case: Case, formula: LossFormula, best: IslandState) -> tuple[float, float, float]:
    """Dispatch by the formula, correcting its demand until the AC power flow balances.

    Returns its cost, the optimum's, and its first balance error.
    """
    island = best.island
    fleet = island_fleet(island, case.fleet.ramp_window(), best.point.p_mw)
    method = choose_method("auto", fleet, on_network=False)
    demand_mw, step_mw = island.demand_mw, 0.0
    errors_mw: list[float] = []
    found = Solution(best.point.p_mw, best.point.balance_price, "feasible")
    for _ in range(30):
        solve = partial(exact.solve, near=found) if method == "exact" else fleet_solver(method)
        problem = Problem(fleet, demand_mw, formula)
        found = solve(problem, Settings(time_limit=10))
        if method == "exact" and not errors_mw and found.status != "optimal":
            # A local optimum depends on its start, and the AC optimum would be an unfair one.
            found = exact.solve(problem, Settings())
        p_mw = found.p_mw
        if (point := move_outputs(island, best.point, p_mw)) is None:
            break
        errors_mw.append(-point.flow.imbalance_mw)
        if abs(errors_mw[-1]) < 1e-6:
            return fleet.cost(p_mw), fleet.cost(best.point.p_mw), errors_mw[0]
        slope = (errors_mw[-1] - errors_mw[-2]) / step_mw if step_mw else 1.0
        step_mw = -errors_mw[-1] / (slope if 0.5 < slope < 2 else 1.0)
        demand_mw += step_mw
    raise InputError("Its dispatch does not balance in the AC power flow.")
