"""Why no commitment has a schedule: the first period that cannot be met, the cause and the MW."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kronflow.model.errors import Cause, Diagnosis, InfeasibleError
from kronflow.model.horizon import Horizon
from kronflow.model.number_formats import each_of
from kronflow.model.options import Settings
from kronflow.model.types import Bools, Floats
from kronflow.solvers.commitment.fleet_system import FleetSystem
from kronflow.solvers.commitment.rules import UnitRules
from kronflow.solvers.commitment.search import CommitmentSearch
from kronflow.solvers.commitment.segments import Tangents
from kronflow.solvers.commitment.statement import CommitmentStatement
from kronflow.solvers.engines import highs

_SECONDS = 20.0
"""For each question. One that stays open counts as "there may be a schedule"."""
_proved = partial(Diagnosis, proved=True)


def conflict(rules: UnitRules) -> tuple[int, InfeasibleError] | None:
    """The first period in which some unit can be neither on nor off."""
    clash, fleet = rules.must_be_on & ~rules.may_be_on, rules.horizon.fleet
    if not clash.any():
        return None
    t = int(clash.any(axis=1).argmax())
    cause: Cause = "min_down"
    units = clash[t] & (rules.was_on == 0)
    why = "its minimum down time has not passed. Correct initial_h, min_down_h or must_run"
    if not units.any():
        cause, units = "ramp", clash[t]
        why = "it cannot ramp from p0_mw into its range. Correct p0_mw or the ramp rates"
    names = fleet.names(units)
    message = f"{each_of('Unit', names)} has to run, but {why}."
    return t, InfeasibleError(message, elements=names, diagnosis=_proved(cause))


class Diagnoser:
    def __init__(
        self, horizon: Horizon, holders: Sequence[tuple[int, Bools]] | None = None
    ) -> None:
        """On a network, one of each period's voltage `holders` must be on. Its losses are left
        out, and may take up any surplus."""
        self.horizon, self.holders = horizon, holders

    def first_failure(self) -> tuple[int | None, InfeasibleError]:
        """Of a horizon that is proved to have no schedule. What fails at its end has no period."""
        horizon = self.horizon
        if horizon.is_energy_limited and not self._is_infeasible(horizon.without_ending()):
            return None, self._at_the_end()
        met, failing = 0, len(horizon)
        while failing - met > 1:
            middle = (met + failing) // 2
            fails = self._is_infeasible(horizon.part(0, middle).without_ending())
            met, failing = (met, middle) if fails else (middle, failing)
        return met, self._in_last_period(horizon.part(0, failing).without_ending())

    def _at_the_end(self) -> InfeasibleError:
        horizon, cap_t = self.horizon, self.horizon.emission_cap_t
        if cap_t is not None and not self._is_infeasible(replace(horizon, emission_cap_t=None)):
            statement = self._stated(replace(horizon, emission_cap_t=np.inf))
            form = replace(statement.linear_form(), cost=statement.emission_weights())
            least_t = max(highs.solve(form, seconds=_SECONDS, gap=1e-4).bound, cap_t)
            return InfeasibleError(
                f"The emission cap of {cap_t:.6g} t cannot be met: every commitment emits at "
                f"least {least_t:.6g} t. Raise --emission-cap above that.",
                diagnosis=_proved("emission_cap", least_emission_t=least_t),
            )
        names = horizon.fleet.names(horizon.fleet.is_storage)
        return InfeasibleError(
            f"No commitment lets {each_of('storage unit', names)} reach its last level. Give it an "
            "energy_start_mwh and a lower energy_end_mwh.",
            elements=names,
            diagnosis=_proved("storage"),
        )

    def _in_last_period(self, horizon: Horizon) -> InfeasibleError:
        if self.holders and not Diagnoser(horizon, ())._is_infeasible(horizon):
            return InfeasibleError(
                "No commitment keeps a generator that holds a voltage on in every island. Check "
                "the minimum down times and the initial state of those generators.",
                diagnosis=_proved("voltage"),
            )
        if horizon.reserve_mw is not None:
            asked = horizon
            horizon = replace(horizon, reserve_mw=np.append(horizon.reserve_mw[:-1], 0.0))
            if not self._is_infeasible(horizon):
                short_mw = float(self._least_miss_mw(asked, [2])[2])
                miss = f": the best falls {short_mw:.6g} MW short" * (short_mw > 0)
                return InfeasibleError(
                    f"No commitment can deliver the reserve beside the demand{miss}. Ask for "
                    "less, or add capacity that can start and ramp in time.",
                    diagnosis=_proved("reserve", shortfall_mw=short_mw or None),
                )
        short_mw, surplus_mw, _ = self._least_miss_mw(horizon, [0, 1]).tolist()
        miss = f" At best the units stay {short_mw:.6g} MW short of it." * (short_mw > 0)
        miss += f" At best the units stay {surplus_mw:.6g} MW above it." * (surplus_mw > 0)
        cause, why, cure = self._cause(horizon)
        return InfeasibleError(
            f"No commitment meets the demand of {horizon.demand_mw[-1]:.6g} MW, {why}.{miss} "
            f"{cure}.",
            diagnosis=_proved(cause, short_mw or None, surplus_mw or None),
        )

    def _cause(self, horizon: Horizon) -> tuple[Cause, str, str]:
        """The kind of limit without which there would be a schedule, or the last of several."""
        if horizon.mismatch_mw(np.minimum(horizon.high_mw, 1e9))[-1] < 0 and (
            horizon.high_mw[-1].max() < 1e9
        ):
            return (
                "capacity",
                "as too little capacity is available",
                "Add some, or lower the demand",
            )
        for cause, limits, cure, without in _LIMITS:
            if not self._is_infeasible(without(horizon)):
                return cause, f"because of {limits}", cure
        dropped = []
        for cause, limits, cure, without in _LIMITS:
            horizon = without(horizon)
            dropped.append(limits)
            if len(dropped) > 1 and not self._is_infeasible(horizon):
                return cause, f"because of {limits} together with other limits", cure
        why = "as no choice of units has it between their minimum and maximum outputs"
        return "minimum_output", why, "Lower a minimum output, or add a smaller unit"

    def _stated(self, horizon: Horizon) -> CommitmentStatement:
        rules = UnitRules(horizon)
        statement = CommitmentStatement(rules, Tangents(rules, 1e-3).segments())
        system = FleetSystem(rules, Settings(), allows_surplus=self.holders is not None)
        system.add_balance(statement)
        statement.require_one_of(self.holders or ())
        return statement

    def _is_infeasible(self, horizon: Horizon) -> bool:
        if conflict(rules := UnitRules(horizon)):
            return True
        if horizon.formulas():
            settings = Settings(gap=1e6, time_limit=_SECONDS)
            search = CommitmentSearch(rules, FleetSystem(rules, settings), settings, _SECONDS)
            search.run()
            bound, interrupted = search.lower_bound, search.interrupted
        else:
            form = self._stated(horizon).linear_form()
            found = highs.solve(replace(form, cost=0 * form.cost), seconds=_SECONDS)
            bound, interrupted = found.bound, found.interrupted
        if interrupted:
            raise KeyboardInterrupt
        return bound == np.inf

    def _least_miss_mw(self, horizon: Horizon, kinds: list[int]) -> Floats:
        """In the last period: the shortfall, the surplus and the missing reserve. 0 if unknown."""
        statement = self._stated(horizon)
        form, missed = statement.linear_form(), statement.missed[-1]
        cost, high = 0 * form.cost, form.high.copy()
        cost[missed[kinds]], high[missed[kinds]] = 1.0, np.inf
        found = highs.solve(replace(form, cost=cost, high=high), seconds=_SECONDS, gap=1e-6)
        if found.x is None or not found.finished:
            return np.zeros(3)
        return np.asarray(found.x[missed] * (found.x[missed] > 1e-6))


def _without(*columns: str) -> Callable[[Horizon], Horizon]:
    def dropped(horizon: Horizon) -> Horizon:
        return replace(horizon, fleet=horizon.fleet.with_columns(**dict.fromkeys(columns, np.nan)))

    return dropped


def _without_ramps(horizon: Horizon) -> Horizon:
    unlimited = _without("startup_mw", "shutdown_mw")(horizon)
    return replace(unlimited, fleet=unlimited.fleet.ignoring(["ramps"]))


def _without_energy_limits(horizon: Horizon) -> Horizon:
    return replace(horizon, fleet=replace(horizon.fleet, storage=None))


_LIMITS: tuple[tuple[Cause, str, str, Callable[[Horizon], Horizon]], ...] = (
    (
        "storage",
        "the limits on stored energy",
        "Give the storage more energy or more room",
        _without_energy_limits,
    ),
    (
        "ramp",
        "the ramp, start-up and shut-down limits",
        "Smooth the profile, or raise the ramp rates, startup_mw or shutdown_mw",
        _without_ramps,
    ),
    (
        "min_down",
        "the minimum down times",
        "Check min_down_h and initial_h",
        _without("min_down_h"),
    ),
    ("min_up", "the minimum up times", "Check min_up_h and initial_h", _without("min_up_h")),
    (
        "minimum_output",
        "the minimum outputs of must-run units",
        "Check must_run and p_min_mw",
        _without("must_run"),
    ),
)
