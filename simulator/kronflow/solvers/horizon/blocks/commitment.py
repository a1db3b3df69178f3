"""Each generator's status u, with its starts v and stops w, as in PGLib-UC's model.

    u[t] - u[t-1] = v[t] - w[t]
    the sum of v over the last `min_up_h` <= u[t]
    the sum of w over the last `min_down_h` <= 1 - u[t]

A start costs as much as a cold one, less a saving if it is matched with a recent stop. Knueven,
Ostrowski and Watson (INFORMS Journal on Computing 32(4), 2020) compare such formulations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.model.types import Floats, Ints
from kronflow.solvers.commitment.rules import SAME_H, SAME_MW, UnitRules
from kronflow.solvers.engines.programme import Programme, Term


@dataclass(frozen=True, eq=False)
class Statuses:
    """The numbers of the binary variables, by period and unit."""

    on: Ints
    start: Ints
    stop: Ints


def add(programme: Programme, rules: UnitRules, no_load_cost: Floats) -> Statuses:
    """`no_load_cost` is what being on costs, by period and unit."""
    fleet, shape = rules.horizon.fleet, rules.available.shape
    coldest = np.nan_to_num(fleet.column("startup_cost"))
    for unit, steps in fleet.cold_starts.items():
        coldest[unit] = steps[-1][1]
    may_start = rules.may_be_on & (rules.first_mw >= rules.low_mw - SAME_MW)
    may_start[0] &= rules.was_on == 0
    may_stop = ~rules.must_be_on
    may_stop[0] &= rules.was_on == 1
    stop_cost = np.nan_to_num(fleet.column("shutdown_cost")) * rules.available
    on = programme.add_variables("on", rules.must_be_on, rules.may_be_on, c1=no_load_cost)
    start = programme.add_variables("start", 0.0, may_start, c1=coldest)
    stop = programme.add_variables("stop", 0.0, may_stop, c1=stop_cost)

    later = np.arange(shape[0])[:, None] > 0
    terms = [Term(on), Term(np.roll(on, 1, axis=0), -1.0 * later), Term(start, -1.0), Term(stop)]
    given = np.where(later, 0.0, rules.was_on)
    bounds = np.nan_to_num(given, nan=-np.inf), np.nan_to_num(given, nan=np.inf)
    programme.add_rows("status changes", shape, terms, *bounds)
    started = [*_still_binding(start, rules.on_until), Term(on, -1.0)]
    programme.add_rows("minimum up time", shape, started, high=0.0)
    stopped = [*_still_binding(stop, rules.off_until), Term(on)]
    programme.add_rows("minimum down time", shape, stopped, high=1.0)
    statuses = Statuses(on, start, stop)
    _add_warm_starts(programme, rules, statuses)
    return statuses


def _still_binding(changes: Ints, until: Ints) -> list[Term]:
    """Each start or stop, in the rows of all the periods whose status it decides."""
    periods_after = until - np.arange(len(until))[:, None]
    terms = []
    for lag in range(periods_after.max() + 1):
        t, unit = np.nonzero(periods_after >= lag)
        terms.append(Term(changes[t, unit], row=(t + lag) * until.shape[1] + unit))
    return terms


def _add_warm_starts(programme: Programme, rules: UnitRules, statuses: Statuses) -> None:
    """Each start is matched with at most one stop, and each stop with at most one start.

    A unit that is off at first has one more stop, before the horizon.
    """
    fleet, begins_h = rules.horizon.fleet, rules.begins_h
    if not fleet.cold_starts:
        return
    units, periods = np.array(list(fleet.cold_starts)), len(begins_h)
    matches = []
    for place, (unit, steps) in enumerate(fleet.cold_starts.items()):
        from_h, costs = np.array([(0.0, fleet.column("startup_cost")[unit]), *steps]).T
        stops_h = np.append(
            begins_h, -rules.initial_h[unit] if rules.was_on[unit] == 0 else -np.inf
        )
        first = np.append(rules.off_until[:, unit] + 1, 0)
        counts = (np.searchsorted(begins_h, stops_h + from_h[-1] - SAME_H) - first).clip(0)
        stop = np.repeat(np.arange(periods + 1), counts)
        start = first[stop] + np.arange(len(stop)) - (counts.cumsum() - counts)[stop]
        step = np.searchsorted(from_h, begins_h[start] - stops_h[stop] + SAME_H) - 1
        rows = (period * len(units) + place for period in (start, stop))
        matches.append([*rows, costs[step] - costs[-1]])
    start_row, stop_row, saving = np.hstack(matches)
    match = programme.add_variables("warm starts", 0.0, 1.0, c1=saving)
    terms = [Term(match, row=start_row), Term(statuses.start[:, units], -1.0)]
    programme.add_rows("one match for a start", (periods, len(units)), terms, high=0.0)
    own_row = np.arange(periods * len(units))
    terms = [Term(match, row=stop_row), Term(statuses.stop[:, units].ravel(), -1.0, row=own_row)]
    before_horizon = np.arange(periods + 1)[:, None] == periods
    programme.add_rows(
        "one match for a stop", (periods + 1, len(units)), terms, high=before_horizon
    )
