"""The optimum of the whole horizon, found by coupling periods only where that is needed.

If only ramp limits couple them, each period is first solved alone. Around every violated ramp
limit, a stretch of periods is optimised at once with its ends left free, and grows until the ramp
limits at its ends are met too. This is the optimum of a relaxation, and it is feasible, so it is
the optimum. A stretch that has no schedule with free ends has none at all. If anything else couples
the periods, the whole horizon is one stretch.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.model.errors import ConvergenceError, Diagnosis
from kronflow.model.horizon import Horizon
from kronflow.model.types import Bools
from kronflow.model.wording import Note
from kronflow.solvers.horizon import diagnosis
from kronflow.solvers.horizon.convex import FEASIBLE_MW, Found, Optimiser
from kronflow.studies.schedule.plan import Failure, Plan

_DIAGNOSIS_LOOK_BACK = 100
"""A diagnosis includes at least this many earlier periods, in which the units can prepare."""
_MOST_GROWTH = 4
"""An energy-limited window with no schedule grows to at most this many times the default."""


def solve_horizon(plan: Plan[Any], window: int | None) -> None:
    """Fill in the plan, or raise the error of the first period that cannot be met."""
    horizon, coupler = plan.timeline.horizon, _Coupler(plan, window)
    if plan.solves_apart:
        failures = [found for found in (plan.solve_apart(), diagnosis.stuck(horizon)) if found]
        failure = min(failures, key=lambda found: found[0], default=None)
        while earlier := coupler.enforce_ramps(failure[0] if failure else len(horizon)):
            failure = earlier
    elif not (failure := coupler.stretch(0, len(horizon))):
        plan.record_pass()
    if failure:
        raise plan.timeline.at_period(*failure)
    coupler.set_status_and_notes()


def _default_window(plan: Plan[Any]) -> int:
    """As many periods as make a programme of moderate size."""
    case, horizon = plan.timeline.case, plan.timeline.horizon
    size = len(case.fleet) * (10 + (case.loss is not None) * len(case.fleet))
    size += 0 if case.network is None else 30 * case.network.size
    if not horizon.is_energy_limited:
        return int(np.clip(1_000_000 // size, 48, 1000))
    return len(horizon) if size * len(horizon) < 10_000_000 else max(2_500_000 // size, 48)


class _Coupler:
    def __init__(self, plan: Plan[Any], window: int | None) -> None:
        self.plan, self.horizon = plan, plan.timeline.horizon
        self.window = window or _default_window(plan)
        whole = not plan.solves_apart and self.window >= len(self.horizon)
        settings = plan.settings if whole else replace(plan.settings, progress=None)
        self.optimiser = Optimiser(
            plan.balances, settings, thorough=whole or not self.horizon.is_energy_limited
        )
        self.up_mw, self.down_mw = self.horizon.ramp_allowances()
        self.ramp_prices = plan.ramp_prices = np.zeros(plan.p_mw.shape)
        self.overlaps = self.horizon.is_energy_limited or bool(
            self.horizon.binding_ramps()[1:].any()
        )
        self.windowed, self.optimality_gap = False, 0.0
        self.joins_freely = not self.horizon.is_energy_limited
        """Whether no constraint binds where two windows join, so that windows lose nothing."""

    def enforce_ramps(self, stop: int) -> Failure | None:
        """Optimise around each violated ramp before `stop`; or give the first period that fails."""
        coupled = np.zeros(stop, dtype=bool)  # whether the ramps into each period are in a stretch
        margin = 2
        while True:
            if stop == len(self.horizon):
                self.plan.record_pass()
            violated = self._violates_ramps(stop)
            if not violated.any():
                return None
            for t in np.flatnonzero(violated).tolist():
                coupled[max(t - margin, 0) : t + margin + 1] = True
            if coupled.mean() > 0.5:  # one large programme costs less than many that keep merging
                coupled[:] = True
            edges = np.flatnonzero(np.diff(coupled, prepend=False, append=False))
            for first, end in edges.reshape(-1, 2).tolist():
                if violated[first:end].any():
                    if failure := self.stretch(max(first - 1, 0), end):
                        return failure
                    if self._violates_ramps(end, first).any():
                        error = ConvergenceError("The ramp limits are still violated.")
                        raise self._naming_periods(first, end, error)
            margin *= 2

    def stretch(self, first: int, end: int) -> Failure | None:
        """Solve these periods, in windows if they are many; or give the first that fails."""
        start, stop = first, min(first + self.window, end)
        while True:
            part = self._window(start, stop) if start > first else self.horizon.part(start, stop)
            try:
                if (found := self.optimiser.optimum(self._with_shares(part))) is None:
                    exact = start == first and (stop == end or not self.horizon.is_energy_limited)
                    if exact or not self._has_schedule(start, stop):
                        return self._first_failure(start, stop)
                    start, stop = self._grown(start, stop, first)
                    continue
            except ConvergenceError as error:
                raise self._naming_periods(start, stop, error) from None
            if start > first and (self.ramp_prices[start].any() or found.ramp_prices[0].any()):
                self.joins_freely = False
            self._keep(found)
            if stop == end:
                return None
            start, self.windowed = self._next_start(stop), self.overlaps
            stop = min(start + self.window, end)

    def set_status_and_notes(self) -> None:
        plan = self.plan
        if self.windowed:
            effect = "so the optimum may be cheaper; a larger --window narrows the difference."
            if self.horizon.is_energy_limited:
                effect = (
                    "Each window has only its share of the stored energy or the emission "
                    f"cap, {effect}"
                )
            elif self.joins_freely:
                effect = "No ramp binds where they join, so nothing is lost."
            else:
                effect = f"Ramps bind where they join, {effect}"
            text = (
                f"The schedule was solved in overlapping windows of {self.window} periods. {effect}"
            )
            plan.notes.append(Note("windows", text))
        if self.windowed and not self.joins_freely:
            plan.claim_at_most("feasible")
        if plan.status == "optimal":
            plan.lower_bound = plan.objective() - self.optimality_gap
        if self.optimality_gap:
            plan.claim_at_most("feasible")
            text = (
                "At negative prices a storage unit gains by charging and discharging in alternate "
                "periods. The search for the best sequence was stopped early, so up to "
                f"{self.optimality_gap:.4g} more might be saved. --time-limit lets it run longer."
            )
            plan.notes.append(Note("storage_turns", text))

    def _keep(self, found: Found[Any]) -> None:
        start, stop = found.horizon.first, found.horizon.first + len(found.horizon)
        self.plan.keep(found)
        self.ramp_prices[start:stop] = found.ramp_prices
        self.optimality_gap += found.optimality_gap
        self.plan.report("ramps" if self.plan.solves_apart else "periods", stop)

    def _next_start(self, stop: int) -> int:
        """The next window starts in the second half of this one, where no ramp binds if any."""
        if not self.overlaps:
            return stop
        starts = np.arange(stop - max(self.window // 8, 1), stop - self.window // 2 - 1, -1)
        moves = self.plan.p_mw[starts] - self.plan.p_mw[starts - 1]
        ramp_margin_mw = np.minimum(self.up_mw[starts] - moves, self.down_mw[starts] + moves)
        shadow_prices = np.abs(self.ramp_prices[starts]).sum(axis=1)
        binding = (ramp_margin_mw < FEASIBLE_MW).sum(axis=1)
        return int(starts[np.lexsort((binding, shadow_prices))[0]])

    def _window(self, start: int, stop: int) -> Horizon:
        """These periods, starting from the outputs and states of charge of the earlier ones."""
        part = self.horizon.part(start, stop, self.plan.p_mw[start - 1])
        if part.fleet.storage is None:
            return part
        start_mwh = np.full(len(part.fleet), np.nan)
        start_mwh[part.fleet.is_storage] = self.plan.level_mwh[start]
        return replace(part, fleet=part.fleet.with_columns(energy_start_mwh=start_mwh))

    def _with_shares(self, part: Horizon) -> Horizon:
        """A window shares the remaining cap by its demand, and the stored energy by its hours."""
        whole, start, stop = self.horizon, part.first, part.first + len(part)
        if len(part) == len(whole):
            return part
        if whole.emission_cap_t is not None:
            spent_t = whole.emissions_t(self.plan.p_mw)[:start].sum()
            mwh = (whole.hours * (np.abs(whole.demand_mw) + 1e-9))[start:]
            left_t = float((whole.emission_cap_t - spent_t) * mwh[: len(part)].sum() / mwh.sum())
            part = replace(part, emission_cap_t=left_t)
        if (storage := whole.fleet.storage) is not None:
            first_mwh, last_mwh = storage.energy_start_mwh.copy(), storage.last_floor_mwh
            if start:
                first_mwh[storage.is_storage] = self.plan.level_mwh[0]
            last_mwh = np.fmax(last_mwh, np.where(np.isnan(storage.energy_start_mwh), first_mwh, 0))
            hours = whole.hours[:stop].sum(), whole.hours[stop:].sum()
            end_mwh = storage.evenly_used_mwh(first_mwh, last_mwh, *hours)
            end_mwh[~storage.is_storage] = np.nan
            part = replace(part, fleet=part.fleet.with_columns(energy_end_mwh=end_mwh), cyclic=True)
        return part

    def _grown(self, start: int, stop: int, first: int) -> tuple[int, int]:
        """Widen a window that has no schedule: its start or its energy share may be to blame."""
        length, energy_limited = stop - start, self.horizon.is_energy_limited
        if energy_limited and length >= _MOST_GROWTH * max(self.window, _default_window(self.plan)):
            raise ConvergenceError(
                "No feasible schedule found: a window cannot keep to its share of what is stored "
                "or capped. The whole horizon may have one: raise --window.",
                diagnosis=Diagnosis("not_settled"),
            )
        return max(start - length, first), min(stop + energy_limited * length, len(self.horizon))

    def _first_failure(self, start: int, stop: int) -> Failure:
        """Of periods that have no schedule. What fails only at the very end has no period."""
        plan, part = self.plan, self.horizon.part(start, stop)
        met = start + self.optimiser.periods_met(part)
        if met == stop == len(self.horizon) and part.is_energy_limited:
            raise diagnosis.at_the_end(self.optimiser, part)
        met = min(met, stop - 1)
        middle = met + 1
        while stop - met > 1:
            met, stop = (middle, stop) if self._has_schedule(start, middle) else (met, middle)
            middle = (met + stop) // 2
        earliest = max(min(start, met - _DIAGNOSIS_LOOK_BACK), 0)
        part = self.horizon.part(earliest, stop).without_ending()
        if not plan.solves_apart and (error := plan.failure_alone(met)):
            return met, error
        if stuck := diagnosis.stuck(part):
            return part.first + stuck[0], stuck[1]
        labels = plan.timeline.labels
        return met, diagnosis.in_last_period(self.optimiser, part, labels, plan.limits_to_blame)

    def _has_schedule(self, start: int, stop: int) -> bool:
        return self.optimiser.has_schedule(self.horizon.part(start, stop))

    def _violates_ramps(self, stop: int, start: int = 0) -> Bools:
        p_mw = self.plan.p_mw
        before = p_mw[start - 1] if start else self.horizon.fleet.p0_mw
        moves = np.diff(p_mw[start:stop], axis=0, prepend=before[None])
        excess = np.maximum(moves - self.up_mw[start:stop], -moves - self.down_mw[start:stop])
        return np.asarray((excess > FEASIBLE_MW).any(axis=1))

    def _naming_periods(self, start: int, stop: int, error: ConvergenceError) -> ConvergenceError:
        labels = self.plan.timeline.labels
        return error.within(f"Periods {labels[start]} to {labels[stop - 1]}")
