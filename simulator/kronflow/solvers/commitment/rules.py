"""The generators' commitment data, turned from hours into periods."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kronflow.model.horizon import Horizon
from kronflow.model.types import Bools, Floats, Ints

SAME_H = 1e-9
SAME_MW = 1e-9
_OPEN_MW = 1e8
"""A limit this large stands for none."""


class UnitRules:
    """Arrays are by period and unit, unless they say otherwise."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon, fleet = horizon, horizon.fleet
        self.available = horizon.is_running()
        self.begins_h = np.append(0.0, horizon.hours.cumsum()[:-1])
        """By period: the hours from the start of the horizon."""
        self.was_on, self.initial_h = fleet.initial_status()
        self.min_up_h, self.min_down_h = self._given("min_up_h"), self._given("min_down_h")
        self.on_until = np.minimum(self._lasts_until(self.min_up_h), self._before_next_outage())
        """The last period in which a start in this period keeps the unit on."""
        self.off_until = self._lasts_until(self.min_down_h)
        """The last period in which a stop in this period keeps the unit off."""

        self.ramp_up_mw = np.outer(horizon.hours, fleet.ramp_up_mw_per_h)
        self.ramp_down_mw = np.outer(horizon.hours, fleet.ramp_down_mw_per_h)
        self.minimum_mw = fleet.p_min_mw.clip(0)
        self.startup_mw = self._given("startup_mw", np.inf)
        self.shutdown_mw = self._given("shutdown_mw", np.inf)
        self.first_mw = np.minimum(self.startup_mw, self.minimum_mw + self.ramp_up_mw)
        """The most output in a period in which the unit starts."""
        before_stop_mw = np.minimum(self.shutdown_mw, self.minimum_mw + self.ramp_down_mw)
        self.before_stop_mw = np.where(self.available, before_stop_mw, np.inf)
        """The most output from which it can stop in this period. An outage trips it from any."""

        self.low_mw, self.high_mw = self._ranges()
        """Of a unit that is on: finite, and within reach of its initial output."""
        self.must_be_on, self.may_be_on = self._status_bounds()
        self.high_mw = np.maximum(self.high_mw, self.low_mw)
        buys, sells = horizon.low_mw < -_OPEN_MW, horizon.high_mw >= _OPEN_MW
        pairs = buys.sum(axis=1) * sells.sum(axis=1) - (buys & sells).sum(axis=1)
        self.may_trade_without_limit = bool(pairs.any())
        """Whether one unit may take without limit what another gives. Closing their ranges may
        then exclude the optimum."""
        self.open_statuses = int((self.may_be_on & ~self.must_be_on).sum())

    def with_statuses(self, on: Bools) -> Horizon:
        """The convex problem that is left once the statuses are fixed."""
        horizon, fleet = self.horizon, self.horizon.fleet
        before = np.vstack([np.where(np.isnan(self.was_on), on[0], self.was_on == 1), on[:-1]])
        starts, stops = on & ~before, before & ~on & self.available
        high_mw = np.where(starts, np.minimum(horizon.high_mw, self.startup_mw), horizon.high_mw)
        high_mw[:-1] = np.where(stops[1:], np.minimum(high_mw[:-1], self.shutdown_mw), high_mw[:-1])
        up_mw = np.where(on, self.ramp_up_mw + starts * self.minimum_mw, np.inf)
        up_mw[0] += fleet.initial_jump_mw()
        down_mw = np.where(on | stops, self.ramp_down_mw + stops * self.minimum_mw, np.inf)
        return replace(
            horizon,
            fleet=replace(fleet, p0_mw=np.where(self.was_on == 0, 0.0, fleet.p0_mw)),
            low_mw=np.where(on, horizon.low_mw, 0.0),
            high_mw=np.where(on, np.maximum(high_mw, horizon.low_mw), 0.0),
            ramp_up_mw=up_mw,
            ramp_down_mw=down_mw,
            running=on,
            reserve_within_ramps=True,
        )

    def _given(self, name: str, default: float = 0.0) -> Floats:
        values = self.horizon.fleet.column(name)
        return np.where(np.isnan(values), default, values)

    def _lasts_until(self, length_h: Floats) -> Ints:
        ends_h = self.begins_h[:, None] + length_h - SAME_H
        own = np.arange(len(self.horizon))[:, None]
        return np.maximum(np.searchsorted(self.begins_h, ends_h) - 1, own)

    def _before_next_outage(self) -> Ints:
        periods = np.arange(len(self.horizon))[:, None]
        outages = np.where(self.available, len(self.horizon), periods)
        return np.minimum.accumulate(outages[::-1])[::-1] - 1

    def _ranges(self) -> tuple[Floats, Floats]:
        """Open ends are closed far beyond the demand, since a status must multiply them."""
        horizon, p0_mw = self.horizon, self.horizon.fleet.p0_mw
        low, high = horizon.low_mw, horizon.high_mw
        no_load_mw = max((abs(loss.b00) for _, loss in horizon.formulas()), default=0.0)
        demand_mw = np.full((len(low), 1), np.abs(horizon.demand_mw).max() + no_load_mw)
        closed_mw = np.where(high < _OPEN_MW, high.clip(0), low.clip(0)).sum(axis=1, keepdims=True)
        low = np.where(low < -_OPEN_MW, np.minimum(-2 * (demand_mw + closed_mw) - 1, high), low)
        far_mw = 2 * (demand_mw - low.clip(None, 0).sum(axis=1, keepdims=True)) + 1
        if horizon.reserve_mw is not None:
            far_mw += horizon.reserve_mw[:, None]
        high = np.minimum(high, np.maximum(far_mw, low))
        known = self.available[0] & (self.was_on != 0) & ~np.isnan(p0_mw)
        low[0] = np.where(known, np.maximum(low[0], p0_mw - self.ramp_down_mw[0]), low[0])
        reach_mw = p0_mw + horizon.fleet.initial_jump_mw() + self.ramp_up_mw[0]
        high[0] = np.where(known, np.minimum(high[0], reach_mw), high[0])
        return low, high

    def _status_bounds(self) -> tuple[Bools, Bools]:
        horizon, fleet, since_h = self.horizon, self.horizon.fleet, self.begins_h[:, None]
        no_outage_yet = np.logical_and.accumulate(self.available)
        too_early = since_h + self.initial_h + SAME_H
        must = (self.was_on == 1) & (too_early < self.min_up_h) & no_outage_yet
        must[0] |= (self.was_on == 1) & (fleet.p0_mw > self.before_stop_mw[0] + SAME_MW)
        must |= self._whenever_able(fleet.always_on) | horizon.must_generate()
        must |= fleet.idles_for_free & no_outage_yet & ~self._may_gain_by_stopping()
        may = self.available & (self.low_mw <= self.high_mw + SAME_MW)
        return must, may & ~((self.was_on == 0) & (too_early < self.min_down_h))

    def _may_gain_by_stopping(self) -> Bools:
        """By unit. A stop ahead of an outage lets the minimum down time end sooner."""
        is_paid = (self._given("startup_cost") < 0) | (self._given("shutdown_cost") < 0)
        return np.asarray(is_paid | (self.min_down_h > 0) & ~self.available.all(axis=0))

    def _whenever_able(self, units: Bools) -> Bools:
        """After an outage, even a must-run unit waits for its minimum down time."""
        on, before = np.zeros_like(self.available), self.was_on == 1
        off_until = np.full(len(units), -1)
        for t, available in enumerate(self.available):
            off_until = np.where(before & ~available, self.off_until[t], off_until)
            before = on[t] = units & available & (off_until < t)
        return on
