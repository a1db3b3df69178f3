"""The output p and reserve r of a generator with status u, starts v and stops w.

    p[t] = low[t] u[t] + the sum of its cost segments
    p[t] + r[t] <= high[t] u[t], and no more than it can reach after a start or before a stop
    p[t] + r[t] - p[t-1] <= ramp_up (u[t] - v[t]) + first[t] v[t] - low[t-1] w[t]
    p[t-1] - p[t] <= ramp_down (u[t] - v[t]) + last[t-1] w[t] - low[t] v[t]
    the sum over units of r[t] >= reserve[t]

Each segment is limited as the whole output is, which tightens the linear relaxation.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kronflow.model.types import Bools, Floats, Ints
from kronflow.solvers.commitment.rules import UnitRules
from kronflow.solvers.commitment.segments import CostSegments
from kronflow.solvers.engines.programme import Programme, Term
from kronflow.solvers.horizon.blocks import reserve
from kronflow.solvers.horizon.blocks.commitment import Statuses


def add(
    programme: Programme, rules: UnitRules, statuses: Statuses, segments: CostSegments
) -> tuple[Ints, Ints]:
    """The variables of the outputs, by period and unit; and of the segments."""
    horizon, shape = rules.horizon, rules.low_mw.shape
    p = programme.add_variables("p", rules.low_mw.clip(None, 0), rules.high_mw.clip(0))
    width_mw = segments.right_mw - segments.left_mw
    fill = programme.add_variables("segments", 0.0, width_mw, c1=segments.cost_slope)
    row = np.arange(shape[0])[:, None] * shape[1] + segments.unit
    terms = [Term(p), Term(statuses.on, -rules.low_mw), Term(fill, -1.0, row=row)]
    programme.add_rows("output in segments", shape, terms, 0.0, 0.0)
    ends = segments.left_mw, segments.right_mw
    limit = _Ceilings(programme, rules, statuses)
    limit.add("segment limits", [Term(fill)], segments.unit, *ends, width_mw > 0, reserve=False)

    rise = [Term(p)]
    if horizon.reserve_mw is not None:
        most_mw = np.fmin(horizon.fleet.column("reserve_max_mw"), rules.high_mw - rules.low_mw)
        most_mw = most_mw * (horizon.reserve_mw[:, None] > 0)
        share = programme.add_variables("reserve shares", 0.0, most_mw)
        programme.add_rows(reserve.NAME, len(p), [Term(share)], low=horizon.reserve_mw)
        rise.append(Term(share))
        above_low = [*rise, Term(statuses.on, -rules.low_mw)]
        ends, units = (rules.low_mw, rules.high_mw), np.arange(shape[1])
        limit.add("headroom", above_low, units, *ends, most_mw > 0, reserve=True)
        own_limit = np.where((most_mw > 0) & (most_mw < ends[1] - ends[0]), 0.0, np.inf)
        terms = [Term(share), Term(statuses.on, -most_mw)]
        programme.add_rows("reserve limits", shape, terms, high=own_limit)
    _add_ramps(programme, rules, statuses, p, rise)
    return p, fill


def _add_ramps(
    programme: Programme, rules: UnitRules, statuses: Statuses, p: Ints, rise: list[Term]
) -> None:
    """The ranges of the first period already hold its ramps."""
    low, high, up, down = rules.low_mw, rules.high_mw, rules.ramp_up_mw, rules.ramp_down_mw
    on, start, stop = statuses.on, statuses.start, statuses.stop

    def binding(move_mw: Floats, ramp_mw: Floats) -> tuple[tuple[Ints, Ints], tuple[Ints, Ints]]:
        t, unit = np.nonzero((move_mw > ramp_mw[1:]) & rules.available[1:])
        return (t + 1, unit), (t, unit)

    now, before = binding(high[1:] - low[:-1], up)
    first_mw = np.minimum(rules.first_mw, high)[now]
    terms = [Term(term.variables[now]) for term in rise] + [Term(p[before], -1.0)]
    terms += [Term(on[now], -up[now]), Term(start[now], up[now] - first_mw)]
    programme.add_rows("ramps up", len(first_mw), [*terms, Term(stop[now], low[before])], high=0.0)

    now, before = binding(high[:-1] - low[1:], down)
    last_mw = np.minimum(rules.before_stop_mw[now], high[before])
    terms = [Term(p[before]), Term(p[now], -1.0), Term(stop[now], -last_mw)]
    terms += [Term(on[now], -down[now]), Term(start[now], (down[now] + low[now]).clip(0))]
    programme.add_rows("ramps down", len(last_mw), terms, high=0.0)


class _Ceilings:
    """A slice of the output, from `left` to `right` MW, is at most its width while the unit is on.

    A recent start or a coming stop takes away the part that the ramps cannot reach. One row may
    count several of those only if the minimum up time lets no two of them happen.
    """

    def __init__(self, programme: Programme, rules: UnitRules, statuses: Statuses) -> None:
        self.programme, self.rules, self.statuses = programme, rules, statuses

    def add(
        self,
        name: str,
        used: list[Term],
        unit: Ints,
        left_mw: Floats,
        right_mw: Floats,
        wanted: Bools,
        *,
        reserve: bool,
    ) -> None:
        """Arrays are by period and slice. `unit` is each slice's unit."""
        programme, statuses = self.programme, self.statuses
        period, on_until = np.arange(len(left_mw))[:, None], self.rules.on_until[:, unit]

        def lost_mw(reach_mw: Floats) -> Floats:
            return right_mw - np.clip(reach_mw[:, unit], left_mw, right_mw)

        def sparse(variables: Ints, lag: int, weight: Floats) -> Term:
            t, k = np.nonzero(weight)
            return Term(variables[t + lag, unit[k]], weight[t, k], row=t * len(unit) + k)

        whole = [*used, Term(statuses.on[:, unit], left_mw - right_mw)]
        stop_terms, must_last_until = [], period + 0 * unit
        last_lost_mw = np.zeros(left_mw.shape)
        for lag, reach_mw in self._before_stops(reserve):
            lost = lost_mw(reach_mw) * ((lag == 1) | (on_until >= period + lag))
            if lag == 1:
                last_lost_mw = lost
            if not lost.any():
                break
            stop_terms.append(sparse(statuses.stop, lag, lost))
            must_last_until = np.where(lost > 0, period + lag, must_last_until)
        start_terms = []
        for lag, reach_mw in self._after_starts():
            lost = lost_mw(reach_mw) * (np.roll(on_until, lag, axis=0) >= must_last_until)
            if not lost.any():
                break
            start_terms.append(sparse(statuses.start, -lag, lost))

        # A unit that may run for a single period needs a second row, with the two parts swapped.
        first_lost_mw = lost_mw(self.rules.first_mw)
        single = wanted & (on_until < must_last_until) & (first_lost_mw > 0)
        beyond_mw = (first_lost_mw - last_lost_mw) * single
        terms = [*whole, *stop_terms, *start_terms, sparse(statuses.start, 0, beyond_mw.clip(0))]
        programme.add_rows(name, left_mw.shape, terms, high=np.where(wanted, 0.0, np.inf))
        terms = [*whole, sparse(statuses.start, 0, first_lost_mw * single)]
        terms.append(sparse(statuses.stop, 1, (-beyond_mw).clip(0)))
        high = np.where(single, 0.0, np.inf)
        programme.add_rows(f"{name} in a single period", left_mw.shape, terms, high=high)

    def _after_starts(self) -> Iterator[tuple[int, Floats]]:
        """The most output in each period, if the unit started so many periods before."""
        rules, reach_mw = self.rules, self.rules.first_mw
        for lag in range(len(reach_mw)):
            yield lag, reach_mw
            earlier_mw = np.vstack([np.full(reach_mw.shape[1], np.inf), reach_mw[:-1]])
            reach_mw = earlier_mw + rules.ramp_up_mw

    def _before_stops(self, reserve: bool) -> Iterator[tuple[int, Floats]]:
        """The most output in each period, if the unit stops so many periods later.

        Reserve is not limited by the ramp down, only by `shutdown_mw`.
        """
        rules = self.rules

        def of_next_period(values_mw: Floats) -> Floats:
            return np.vstack([values_mw[1:], np.full(values_mw.shape[1], np.inf)])

        if reserve:
            yield 1, of_next_period(np.where(rules.available, rules.shutdown_mw, np.inf))
            return
        reach_mw = of_next_period(rules.before_stop_mw)
        for lag in range(1, len(reach_mw)):
            yield lag, reach_mw
            reach_mw = of_next_period(reach_mw + rules.ramp_down_mw)
