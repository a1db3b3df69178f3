"""What the solvers of several periods take and return."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kronflow.model.costs import Costs
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossBands, LossFormula
from kronflow.model.problem import Problem
from kronflow.model.progress import Round
from kronflow.model.storage import Storage
from kronflow.model.types import Bools, Floats, Label, Status
from kronflow.model.wording import Note


@dataclass(frozen=True, eq=False)
class Horizon:
    """Periods in order, each with its power balance, coupled by ramps, storage and an emission cap.

    Schedules and the per-unit arrays have the shape (periods, units). The fleet's `p0_mw` precedes
    period 0. Read the ramps through `ramp_allowances`, and `running` through `is_running`.
    """

    fleet: Fleet
    demand_mw: Floats
    hours: Floats
    low_mw: Floats
    high_mw: Floats
    """Finite, with availability applied. An outage is low = high = 0."""
    loss: LossFormula | None = None
    ramp_up_mw: Floats | None = None
    ramp_down_mw: Floats | None = None
    """The largest move into each period, infinite where exempt. None: the rate times the hours."""
    running: Bools | None = None
    """False where a unit costs nothing. None: wherever it is fixed at 0 MW, below its minimum."""
    loss_bands: LossBands | None = None
    """In place of `loss`, by each period's demand."""
    c1: Floats | None = None
    """In place of the fleet's coefficient."""
    offered: Bools | None = None
    """Where `high_mw` is what a profile makes available."""
    reserve_mw: Floats | None = None
    emission_price: float = 0.0
    emission_cap_t: float | None = None
    cyclic: bool = True
    """Whether a storage unit with no given initial state of charge must end where it starts."""
    first: int = 0
    """The position of period 0 in the horizon of which this is a part."""
    fixed: Bools | None = None
    """Where a profile fixes the output."""
    connected: Bools | None = None
    """Where a unit is in service. One with no minimum output stays so at 0 MW available."""
    reserve_within_ramps: bool = False
    """Whether a unit's reserve counts only as far as its ramp into the period can deliver it."""
    available_mw: Floats | None = None
    """`high_mw` as it was before a commitment stopped any unit. None where there is none."""

    def __len__(self) -> int:
        return len(self.demand_mw)

    def is_running(self) -> Bools:
        if self.running is not None:
            return self.running
        return np.asarray((self.low_mw != 0) | (self.high_mw != 0) | (self.fleet.p_min_mw <= 0))

    def must_generate(self) -> Bools:
        """Where a profile asks for an output, so that no commitment may stop the unit."""
        raised = self.low_mw > self.fleet.p_min_mw.clip(0)
        return np.asarray(raised if self.fixed is None else raised | self.fixed & (self.low_mw > 0))

    def stays_connected(self) -> Bools:
        """Where a commitment leaves a unit on with nothing available, as a wind farm in a calm.

        For a unit that has a start-up cost or a minimum down time, such a period is an outage.
        """
        if self.connected is None:
            return np.zeros(self.low_mw.shape, dtype=bool)
        fleet = self.fleet
        restarts = (fleet.column("startup_cost") > 0) | (fleet.column("min_down_h") > 0)
        return np.asarray(self.connected & ~self.is_running() & (fleet.always_on | ~restarts))

    def running_hours(self) -> Floats:
        return self.is_running() * self.hours[:, None]

    def storage_units(self) -> Storage | None:
        """The storage data of the storage units only."""
        fleet = self.fleet
        return fleet.storage and fleet.take(np.flatnonzero(fleet.is_storage)).storage

    @property
    def is_energy_limited(self) -> bool:
        """Whether storage or an emission cap couples every period to every other."""
        return self.fleet.storage is not None or self.emission_cap_t is not None

    def beyond_ramps(self) -> dict[str, list[Label]]:
        """The constraints that no single-period method enforces, in words, with their units."""
        fleet, exponential = self.fleet, self.priced_exponentials()[0] != 0
        found = {
            "stored energy": fleet.names(fleet.is_storage) or None,
            "an emission cap": None if self.emission_cap_t is None else [],
            "a reserve": None if self.reserve_mw is None else [],
            "a price on an exponential emission term": fleet.names(exponential) or None,
        }
        return {what: units for what, units in found.items() if units is not None}

    def priced_costs(self) -> Costs:
        """With `c1` by period, and the price of emissions but for `priced_exponentials`."""
        return replace(self.fleet, costs=self._money()).priced(self.emission_price).costs

    def priced_exponentials(self) -> tuple[Floats, Floats]:
        """By unit: a and b of a further cost a e^(bP)."""
        if self.fleet.emissions is None or not self.emission_price:
            return np.zeros(len(self.fleet)), np.zeros(len(self.fleet))
        exp, rate = self.fleet.emissions.terms[3:]
        return self.emission_price * exp * (rate != 0), rate

    def _money(self) -> Costs:
        return self.fleet.costs if self.c1 is None else replace(self.fleet.costs, c1=self.c1)

    def ramp_allowances(self) -> tuple[Floats, Floats]:
        """The MW by which each unit may rise and fall into each period.

        The first row is infinite for a unit whose initial output is unknown.
        """

        def allowance(given_mw: Floats | None, mw_per_h: Floats) -> Floats:
            mw = np.outer(self.hours, mw_per_h) if given_mw is None else given_mw.copy()
            mw[0, np.isnan(self.fleet.p0_mw)] = np.inf
            return mw

        return (
            allowance(self.ramp_up_mw, self.fleet.ramp_up_mw_per_h),
            allowance(self.ramp_down_mw, self.fleet.ramp_down_mw_per_h),
        )

    def binding_ramps(self) -> Bools:
        """Where the ranges allow a move into a period that the ramp does not."""
        up_mw, down_mw = self.ramp_allowances()
        low, high = (np.vstack([self.fleet.p0_mw, mw[:-1]]) for mw in (self.low_mw, self.high_mw))
        return np.asarray((self.high_mw - low > up_mw) | (high - self.low_mw > down_mw))

    def moves_mw(self, p_mw: Floats) -> Floats:
        """The rise of each unit into each period; 0 from an unknown initial output."""
        before = np.where(np.isnan(self.fleet.p0_mw), p_mw[0], self.fleet.p0_mw)
        return np.diff(p_mw, axis=0, prepend=before[None])

    def costs(self, p_mw: Floats) -> Floats:
        """What each unit costs over the length of each period, in money alone."""
        return replace(self.fleet, costs=self._money()).unit_costs(p_mw) * self.running_hours()

    def switching_costs(self, on: Bools) -> Floats:
        """The costs of starts and of stops, each by period and unit. An outage costs nothing."""
        fleet, hours = self.fleet, self.hours
        was_on, lasted_h = fleet.initial_status()
        before = np.vstack([np.where(np.isnan(was_on), on[0], was_on == 1), on[:-1]])
        ends_h = hours.cumsum()[:, None]
        last_on_h = np.vstack([np.where(was_on == 1, 0, -lasted_h), np.where(on, ends_h, -np.inf)])
        off_h = ends_h - hours[:, None] - np.maximum.accumulate(last_on_h)[:-1]
        start = np.nan_to_num(fleet.column("startup_cost")) + np.zeros(on.shape)
        for unit, steps in fleet.cold_starts.items():
            for from_h, cost in steps:
                start[off_h[:, unit] >= from_h - 1e-9, unit] = cost
        stop = np.nan_to_num(fleet.column("shutdown_cost"))
        return np.array([start * (on & ~before), stop * (before & ~on & self.is_running())])

    def emissions_t(self, p_mw: Floats) -> Floats:
        emissions = self.fleet.emissions
        return (0.0 if emissions is None else emissions.value(p_mw)) * self.running_hours()

    def cost(self, p_mw: Floats) -> float:
        return float(self.costs(p_mw).sum())

    def losses_mw(self, p_mw: Floats) -> Floats:
        lost_mw = np.zeros(len(self))
        for periods, formula in self.formulas():
            lost_mw[periods] = formula.losses_mw(p_mw[periods])
        return lost_mw

    def formulas(self) -> list[tuple[Bools, LossFormula]]:
        """Each loss formula, with the periods that it serves."""
        if self.loss_bands is None:
            return [] if self.loss is None else [(np.ones(len(self), dtype=bool), self.loss)]
        band = self.loss_bands.band(self.demand_mw)
        return [(band == k, formula) for k, formula in enumerate(self.loss_bands.formulas)]

    def mismatch_mw(self, p_mw: Floats) -> Floats:
        """Generation less demand and loss, in each period."""
        return np.asarray(p_mw.sum(axis=1) - self.demand_mw - self.losses_mw(p_mw))

    def part(self, start: int, stop: int, before_mw: Floats | None = None) -> Horizon:
        """These periods alone, free of whatever ties them to the others.

        Ramps tie the first only to the initial outputs, or to the outputs before it if given.
        """
        changes: dict[str, Any] = {
            k: v[start:stop] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        fleet, unknown = self.fleet, np.full(len(self.fleet), np.nan)
        if before_mw is None:
            before_mw = unknown if start else fleet.p0_mw
        fleet = replace(fleet, p0_mw=before_mw)
        if start and (storage := fleet.storage) is not None:
            ends = {"energy_start_mwh": unknown, "energy_end_mwh": storage.last_floor_mwh}
            fleet = replace(fleet, storage=replace(storage, **ends))
        if start:
            changes |= {"emission_cap_t": None, "cyclic": False}
        part = replace(self, fleet=fleet, first=self.first + start, **changes)
        return part.without_ending() if stop < len(self) and self.is_energy_limited else part

    def without_costs(self) -> Horizon:
        """The same constraints, for a diagnosis."""
        fleet = self.fleet.with_columns(cycle_cost=np.nan)
        free = Fleet.of(p_min_mw=fleet.p_min_mw, p_max_mw=fleet.p_max_mw).costs
        return replace(self, fleet=replace(fleet, costs=free), c1=None, emission_price=0)

    def without_ending(self) -> Horizon:
        """With no emission cap, and no final state of charge."""
        storage = self.fleet.storage
        storage = storage and replace(storage, energy_end_mwh=storage.floor_mwh)
        fleet = replace(self.fleet, storage=storage)
        return replace(self, fleet=fleet, emission_cap_t=None, cyclic=False)

    def period(self, t: int, before_mw: Floats | None = None) -> Problem:
        """One period alone, with its `priced_costs` per hour.

        Ramps narrow its ranges only if the outputs before it are given (NaN where unknown).
        """
        fleet, on = self.fleet, self.is_running()[t]
        costs = self.priced_costs()
        if self.c1 is not None:
            costs = replace(costs, c1=costs.c1[t])
        if not on.all():
            terms = {
                name: getattr(costs, name) * on for name in ("c0", "c1", "c2", "c3", "valve_e")
            }
            curves = {unit: curve for unit, curve in costs.piecewise.items() if on[unit]}
            costs = replace(costs, **terms, piecewise=curves)
        up_mw, down_mw = self.ramp_allowances()
        fleet = replace(
            fleet,
            p_min_mw=self.low_mw[t],
            p_max_mw=self.high_mw[t],
            costs=costs,
            p0_mw=np.full(len(fleet), np.nan) if before_mw is None else before_mw,
            ramp_up_mw_per_h=up_mw[t] / self.hours[t],
            ramp_down_mw_per_h=down_mw[t] / self.hours[t],
            zones={unit: zones for unit, zones in fleet.zones.items() if on[unit]},
        )
        demand_mw = float(self.demand_mw[t])
        loss = self.loss if self.loss_bands is None else self.loss_bands.at(demand_mw)
        return Problem(fleet.ramp_window(self.hours[t]), demand_mw, loss)


@dataclass(frozen=True, eq=False)
class HorizonSolution:
    p_mw: Floats
    system_lambda: Floats
    """The price of each period, per MWh."""
    status: Status
    lower_bound: float | None = None
    rounds: tuple[Round, ...] = ()
    notes: tuple[Note, ...] = ()
    ramp_prices: Floats | None = None
    """The ramp limits' shadow prices per MW, into each period: positive up, negative down."""
