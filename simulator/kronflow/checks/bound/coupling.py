"""Separate the periods, and the units within them, by pricing the constraints that couple them.

Ramps, stored energy, the reserve and the emission cap each enter the Lagrangian with a multiplier.
That adds a term to each unit's cost in each period, and leaves a constant. For any multipliers,

    least total cost  >=  constant + sum over periods of  hours * (least cost of that period)
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kronflow.checks.bound.curves import CostCurves, sum_rounded_down, unit_curves
from kronflow.model.horizon import Horizon
from kronflow.model.types import Floats


@dataclass(frozen=True, eq=False)
class CouplingPrices:
    """None stands for all zeros."""

    emission_cap: float = 0.0
    """Per tonne."""
    reserve: Floats | None = None
    """By period, per MW and hour."""
    ramps: Floats | None = None
    """By period and unit, per MW of the move into it: positive up, and negative down."""
    energy: Floats | None = None
    """By period and storage unit, per MWh at its end."""


class SeparatePeriods:
    """Its costs include the price of emissions, if the horizon has one."""

    def __init__(self, horizon: Horizon, prices: CouplingPrices, p_mw: Floats) -> None:
        """An exponential emission term is replaced by its tangent at the outputs `p_mw`."""
        cap_t, hours, self._p_mw = horizon.emission_cap_t, horizon.hours, p_mw
        cap_t = np.inf if cap_t is None else cap_t
        cap_price = max(prices.emission_cap, 0.0) if np.isfinite(cap_t) else 0.0
        self._horizon = replace(horizon, emission_price=horizon.emission_price + cap_price)
        terms = [np.array([-cap_price * cap_t if cap_price else 0.0])]

        self._reserve = np.zeros(len(horizon))
        if horizon.reserve_mw is not None and prices.reserve is not None:
            self._reserve = np.maximum(prices.reserve, 0)
            terms.append(hours * self._reserve * horizon.reserve_mw)

        self._ramps = np.zeros((len(horizon) + 1, len(horizon.fleet)))
        if prices.ramps is not None:  # The ramps into the first period narrow its ranges instead.
            up_mw, down_mw = (mw[1:] for mw in horizon.ramp_allowances())
            allowed_mw = np.where(prices.ramps[1:] > 0, up_mw, down_mw)
            limited = np.isfinite(allowed_mw)
            self._ramps[1:-1] = prices.ramps[1:] * limited
            terms.append(-np.abs(self._ramps[1:-1][limited]) * allowed_mw[limited])

        self._energy = None if horizon.fleet.storage is None else prices.energy
        if self._energy is not None:
            terms.append(_least_of_levels(horizon, self._energy))
        self.constant = sum_rounded_down(np.concatenate(terms))

    def unit_costs(self, t: int) -> CostCurves:
        """Per hour."""
        horizon = self._horizon
        part = horizon.part(t, t + 1)
        curves = unit_curves(part.period(0, horizon.fleet.p0_mw if t == 0 else None).fleet)
        lines = np.zeros((2, curves.count))
        lines[1] = (self._ramps[t] - self._ramps[t + 1]) / horizon.hours[t]

        height, rate = horizon.priced_exponentials()
        if height.any():
            height = height * part.is_running()[0]
            value = height * np.exp(rate * self._p_mw[t])
            lines += [value * (1 - rate * self._p_mw[t]), value * rate]
            lines[0, height < 0] = -np.inf  # A concave term lies below its tangent.

        if price := self._reserve[t]:
            # A unit's reserve is min(high - P, most) = most - max(P - (high - most), 0).
            high_mw, most_mw = horizon.high_mw[t], horizon.fleet.column("reserve_max_mw")
            limited = np.isfinite(most_mw)
            lines[0] -= price * np.where(limited, most_mw, high_mw)
            lines[1] += price * ~limited
            at_mw = high_mw - np.where(limited, most_mw, np.nan)
            curves = curves.plus_hinge(at_mw, np.full(curves.count, price))

        if self._energy is not None and (storage := horizon.storage_units()) is not None:
            (charging, discharging), own = storage.efficiencies, horizon.fleet.is_storage
            lines[1, own] += self._energy[t] * charging
            bend = np.zeros(curves.count)
            bend[own] = self._energy[t] * (1 / discharging - charging)
            curves = curves.plus_hinge(np.zeros(curves.count), bend)
        return curves.plus(lines)


def requirement_missed(period: Horizon, cause: str) -> tuple[CostCurves, float]:
    """Costs by unit, and a constant, that sum to at most zero in any dispatch of a single period.

    If the cause is the reserve or the emission cap, their sum is by how much that is missed.
    """
    prices = CouplingPrices(float(cause == "emission_cap"), np.full(1, float(cause == "reserve")))
    middle_mw = np.nan_to_num([period.low_mw, period.high_mw], posinf=0, neginf=0).mean(axis=0)
    separate = SeparatePeriods(period.without_costs(), prices, middle_mw)
    return separate.unit_costs(0), separate.constant / float(period.hours[0])


def _least_of_levels(horizon: Horizon, prices: Floats) -> Floats:
    """The minimum of  sum of price[t] (level[t + 1] - retention[t] level[t])  over the levels."""
    storage = horizon.storage_units()
    assert storage is not None
    floor, ceiling, start = storage.floor_mwh, storage.energy_max_mwh, storage.energy_start_mwh
    carried = prices * storage.retention(horizon.hours)
    between = prices[:-1] - carried[1:]
    # With no given start, the last level is at least the first. These are that region's corners.
    last_floor = storage.last_floor_mwh
    firsts = np.where(np.isnan(start), [floor, floor, last_floor, ceiling], start)
    lasts = np.array([last_floor, ceiling, last_floor, ceiling])
    if not horizon.cyclic:
        firsts[2] = firsts[3]
    ends = (prices[-1] * lasts - carried[0] * firsts).min(axis=0)
    return np.append(np.minimum(between * floor, between * ceiling), ends)
