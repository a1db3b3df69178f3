"""The whole horizon's optimum, found by tying periods together only where their ramps need it.

Each period is first solved alone. Around every broken ramp, a stretch of periods is optimised at
once with its ends left free, and grows until the ramps at its ends hold too. That is the optimum
of a relaxation which keeps every ramp, and so the optimum. A stretch that has no schedule with
free ends has none at all.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kronflow.grid.timeline import Timeline
from kronflow.model.errors import ConvergenceError, Diagnosis, InfeasibleError, name_some
from kronflow.model.horizon import Horizon
from kronflow.model.types import Bools
from kronflow.solvers.horizon.sqp import FEASIBLE_MW, Outcome, optimise, reachable, within_ramps
from kronflow.studies.schedule.plan import Plan

_SAME_MW = 1e-5
_LONGEST_PREPARATION = 100


def solve_horizon(plan: Plan[Any], window: int | None) -> None:
    """Fill in the plan, or raise the error of the first period that cannot be met."""
    timeline = plan.timeline
    failures = [found for found in (plan.solve_apart(), stuck_unit(timeline.horizon)) if found]
    stop, error = min(failures, key=lambda found: found[0]) if failures else (len(timeline), None)
    coupler = _Coupler(plan, window or _default_window(timeline))
    while (unmet := coupler.keep_ramps(stop)) is not None:
        stop, error = unmet, None
    if stop < len(timeline):
        raise timeline.at_period(stop, error or coupler.explain(stop))
    if coupler.windowed:
        verdict = "Ramps bind where they join, so the optimum may be a little cheaper; a larger "
        verdict += "--window narrows the difference."
        if coupler.seamless:
            verdict = "No ramp binds where they join, so nothing is lost."
        plan.notes.append(f"solved in overlapping windows of {coupler.window} periods. {verdict}")
    if not coupler.seamless:
        plan.claim_at_most("feasible")
    if plan.status == "optimal":
        plan.lower_bound = timeline.horizon.cost(plan.p_mw)


def _default_window(timeline: Timeline) -> int:
    """As many periods as make a QP, and a set of power flows, of moderate size."""
    case = timeline.case
    size = len(case.fleet) * (10 if case.loss is None and case.network is None else len(case.fleet))
    if case.network is not None:
        size += 30 * case.network.size
    return int(np.clip(1_000_000 // size, 48, 1000))


def stuck_unit(horizon: Horizon) -> tuple[int, InfeasibleError] | None:
    """The first period whose range some unit cannot ramp into."""
    if not horizon.binding_ramps().any():
        return None
    low, high = reachable(horizon)
    stuck = low > high + 1e-9
    if not stuck.any():
        return None
    t = int(stuck.any(axis=1).argmax())
    names, gap_mw = horizon.fleet.names(stuck[t]), float((low - high)[t, stuck[t]].sum())
    too_high = bool((low > horizon.high_mw)[t, stuck[t]].any())
    return t, InfeasibleError(
        f"Unit {name_some(names)} cannot ramp from its earlier output into its range, by "
        f"{gap_mw:.6g} MW. Check p0_mw, the available output and the ramp rates, or use "
        "--ignore ramps.",
        elements=names,
        diagnosis=Diagnosis("ramp", None if too_high else gap_mw, gap_mw if too_high else None),
    )


class _Coupler:
    def __init__(self, plan: Plan[Any], window: int) -> None:
        self.plan, self.window, self.horizon = plan, window, plan.timeline.horizon
        self.up_mw, self.down_mw = self.horizon.ramp_allowances()
        self.ramp_prices = plan.ramp_prices = np.zeros(plan.p_mw.shape)
        self.windowed, self.seamless = False, True

    def keep_ramps(self, stop: int) -> int | None:
        """Mend the periods before `stop`; or give one by which they are proved to fail."""
        tied = np.zeros(stop, dtype=bool)  # whether the ramps into each period are in a stretch
        margin = 2
        while True:
            if stop == len(self.horizon):
                self.plan.record_pass()
            broken = self._broken(stop)
            if not broken.any():
                return None
            for t in np.flatnonzero(broken).tolist():
                tied[max(t - margin, 0) : t + margin + 1] = True
            if tied.mean() > 0.5:  # one large QP costs less than many that keep merging
                tied[:] = True
            edges = np.flatnonzero(np.diff(tied, prepend=False, append=False))
            for first, end in edges.reshape(-1, 2).tolist():
                if broken[first:end].any():
                    if (unmet := self._stretch(max(first - 1, 0), end)) is not None:
                        return unmet
                    if self._broken(end, first).any():
                        raise self._named(first, end, ConvergenceError("The ramps were not kept."))
            margin *= 2

    def explain(self, t: int) -> InfeasibleError:
        """What period `t` must miss, when the periods before it are met and prepare for it."""
        back = 8
        while True:
            start = max(t - back, 0)
            best = self._solve(start, t + 1, free=True, spare_last=True)
            held = self._solve(start, t + 1, free=False, spare_last=True) if start else best
            assert best is not None
            least_mw = _missed_mw(best)
            if held is not None and _missed_mw(held) - least_mw < _SAME_MW * (1 + least_mw):
                break
            if back > _LONGEST_PREPARATION and least_mw > _SAME_MW:
                break
            back *= 4
        fleet, balances = self.horizon.fleet, best.balances
        closest = dict(zip(fleet.labels, balances.p_mw[-1].tolist(), strict=True))
        at = np.unravel_index(np.abs(balances.mismatch_mw).argmax(), balances.mismatch_mw.shape)
        mismatch_mw, when = float(balances.mismatch_mw[at]), start + int(at[0])
        if abs(mismatch_mw) <= FEASIBLE_MW < balances.overload_mw.max():
            overloads = self.plan.overloads(balances)
            return InfeasibleError(
                "No feasible schedule found: the units cannot ramp fast enough to hold the branch "
                f"limits. At best {name_some(overloads, 5)}. Raise those ratings or the ramp "
                "rates, or use --no-line-limits.",
                elements=[found.element for found in overloads if found.element is not None],
                diagnosis=Diagnosis("branch", overloads=overloads, closest_dispatch_mw=closest),
            )
        short = mismatch_mw < 0
        miss = f"{-mismatch_mw:.6g} MW short of" if short else f"{mismatch_mw:.6g} MW above"
        miss += f" the demand of {self.horizon.demand_mw[when]:.6g} MW"
        words = f"The units cannot ramp {'up' if short else 'down'} fast enough: the best schedule "
        words += f"found, which starts early, stays {miss}."
        if when < t:
            words = "To be within their available output, the units must ramp so early that "
            words += f"period {self.plan.timeline.labels[when]} stays {miss}."
        return InfeasibleError(
            f"{words} Smooth the profile, raise the ramp rates, or use --ignore ramps.",
            elements=fleet.names(best.ramp_prices[-1] != 0),
            diagnosis=Diagnosis(
                "ramp",
                shortfall_mw=-mismatch_mw if short else None,
                surplus_mw=None if short else mismatch_mw,
                closest_dispatch_mw=closest,
            ),
        )

    def _broken(self, stop: int, start: int = 0) -> Bools:
        p_mw = self.plan.p_mw
        before = p_mw[start - 1] if start else self.horizon.fleet.p0_mw
        moves = np.diff(p_mw[start:stop], axis=0, prepend=before[None])
        excess = np.maximum(moves - self.up_mw[start:stop], -moves - self.down_mw[start:stop])
        return np.asarray((excess > FEASIBLE_MW).any(axis=1))

    def _stretch(self, first: int, end: int) -> int | None:
        """Solve these periods, in windows if they are many; or give one by which they fail."""
        start, stop = first, min(first + self.window, end)
        while True:
            outcome = self._solve(start, stop, free=start == first)
            if outcome is None or not outcome.feasible:
                if start == first or not self._has_schedule(start, stop):
                    return self._first_unmet(start, stop)
                start = max(2 * start - stop, first)  # an earlier window prepared too little
                continue
            if start > first and (self.ramp_prices[start].any() or outcome.ramp_prices[0].any()):
                self.seamless = False
            self.plan.keep(start, outcome.balances)
            self.ramp_prices[start:stop] = outcome.ramp_prices
            self.plan.report("ramps", stop)
            if stop == end:
                return None
            # The next window starts in the second half of this one, where no ramp binds if any.
            seams = np.arange(stop - max(self.window // 8, 1), stop - self.window // 2 - 1, -1)
            start = int(seams[np.abs(self.ramp_prices[seams]).sum(axis=1).argmin()])
            stop = min(start + self.window, end)
            self.windowed = True

    def _first_unmet(self, start: int, stop: int) -> int:
        met = start
        while stop - met > 1:
            middle = (met + stop) // 2
            met, stop = (middle, stop) if self._has_schedule(start, middle) else (met, middle)
        return met

    def _has_schedule(self, start: int, stop: int) -> bool:
        outcome = self._solve(start, stop, free=True)
        return outcome is not None and outcome.feasible

    def _solve(
        self, start: int, stop: int, *, free: bool, spare_last: bool = False
    ) -> Outcome[Any] | None:
        """None if some unit cannot keep its ramps. Only initial outputs tie a `free` start."""
        plan = self.plan
        before = self.horizon.fleet.p0_mw if not start else None if free else plan.p_mw[start - 1]
        part = self.horizon.part(start, stop, before)
        p_mw = within_ramps(part, plan.p_mw[start:stop])
        if p_mw is None:
            return None
        try:
            balances = plan.balances(start, part, p_mw)
            return optimise(part, balances, plan.settings.max_rounds, spare_last=spare_last)
        except ConvergenceError as error:
            raise self._named(start, stop, error) from None

    def _named(self, start: int, stop: int, error: ConvergenceError) -> ConvergenceError:
        labels = self.plan.timeline.labels
        error.args = (f"Periods {labels[start]} to {labels[stop - 1]}: {error}",)
        return error


def _missed_mw(outcome: Outcome[Any]) -> float:
    return float(np.abs(outcome.balances.mismatch_mw).sum() + outcome.balances.overload_mw.sum())
