"""What the solvers of several periods take and return."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.problem import Problem
from kronflow.model.progress import Round
from kronflow.model.types import Bools, Floats, Status


@dataclass(frozen=True, eq=False)
class Horizon:
    """Periods in order, each with its balance, tied together by the ramps.

    Schedules and the per-unit arrays have the shape (periods, units). The fleet's `p0_mw`
    precedes period 0. Read the last three fields through `ramp_allowances` and `is_running`.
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
    """False where a unit costs nothing. None: wherever it is held at 0 MW, below its minimum."""

    def __len__(self) -> int:
        return len(self.demand_mw)

    def is_running(self) -> Bools:
        if self.running is not None:
            return self.running
        return np.asarray((self.low_mw != 0) | (self.high_mw != 0) | (self.fleet.p_min_mw <= 0))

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
        """What each unit costs over the length of each period."""
        return np.asarray(self.fleet.costs.value(p_mw) * self.is_running() * self.hours[:, None])

    def cost(self, p_mw: Floats) -> float:
        return float(self.costs(p_mw).sum())

    def losses_mw(self, p_mw: Floats) -> Floats:
        return np.zeros(len(self)) if self.loss is None else self.loss.losses_mw(p_mw)

    def mismatch_mw(self, p_mw: Floats) -> Floats:
        """Generation less demand and loss, in each period."""
        return np.asarray(p_mw.sum(axis=1) - self.demand_mw - self.losses_mw(p_mw))

    def part(self, start: int, stop: int, before_mw: Floats | None = None) -> Horizon:
        """These periods alone. Nothing ties the first, unless the outputs before it are given."""
        arrays = {k: v[start:stop] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        p0_mw = np.full(len(self.fleet), np.nan) if before_mw is None else before_mw
        return replace(self, fleet=replace(self.fleet, p0_mw=p0_mw), **arrays)  # type: ignore[arg-type]

    def period(self, t: int, before_mw: Floats | None = None) -> Problem:
        """One period alone, with costs per hour.

        Ramps narrow its ranges only if the outputs before it are given (NaN where unknown).
        """
        fleet, on = self.fleet, self.is_running()[t]
        costs = fleet.costs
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
        return Problem(fleet.ramp_window(self.hours[t]), float(self.demand_mw[t]), self.loss)


@dataclass(frozen=True, eq=False)
class HorizonSolution:
    p_mw: Floats
    system_lambda: Floats
    """The price of each period, per MWh."""
    status: Status
    lower_bound: float | None = None
    rounds: tuple[Round, ...] = ()
    notes: tuple[str, ...] = ()
    ramp_prices: Floats | None = None
    """Cost saved per further MW of move into each period: positive up, negative down."""
