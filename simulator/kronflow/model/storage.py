"""Storage units: their capacity, efficiency and state of charge."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kronflow.model.types import Bools, Floats


@dataclass(frozen=True, eq=False)
class Storage:
    """One entry per unit, NaN where nothing is given. A storage unit has an `energy_max_mwh`.

    A negative output charges it, so one whose minimum output is 0 MW is an energy budget.
    """

    energy_max_mwh: Floats
    energy_min_mwh: Floats
    energy_start_mwh: Floats
    """Without it the horizon is a cycle, which ends at whatever level it starts."""
    energy_end_mwh: Floats
    """The least level at the end; by default, that of the start."""
    charge_efficiency: Floats
    discharge_efficiency: Floats
    cycle_cost: Floats
    """Per MWh discharged to the grid."""
    self_discharge_per_h: Floats
    """The share of its energy that it loses in an hour."""

    @property
    def is_storage(self) -> Bools:
        return ~np.isnan(self.energy_max_mwh)

    @property
    def floor_mwh(self) -> Floats:
        return np.where(np.isnan(self.energy_min_mwh), 0.0, self.energy_min_mwh)

    @property
    def last_floor_mwh(self) -> Floats:
        end = np.where(np.isnan(self.energy_end_mwh), self.energy_start_mwh, self.energy_end_mwh)
        return np.fmax(end, self.floor_mwh)

    @property
    def efficiencies(self) -> Floats:
        """Of charging, and of discharging."""
        return np.nan_to_num([self.charge_efficiency, self.discharge_efficiency], nan=1.0)

    def cycle_costs(self, p_mw: Floats) -> Floats:
        """Per hour, for outputs of shape (..., units)."""
        return np.nan_to_num(self.cycle_cost) * np.maximum(p_mw, 0.0)

    def retention(self, hours: Floats) -> Floats:
        """By duration and unit: the share of the energy that self-discharge leaves."""
        return (1 - np.nan_to_num(self.self_discharge_per_h)) ** hours[:, None]

    def accumulated_mwh(self, gains_mwh: Floats, hours: Floats) -> Floats:
        """After each period: what is left of these gains, and of the earlier ones."""
        if not (self.self_discharge_per_h > 0).any():
            return gains_mwh.cumsum(axis=0)
        total, retention = gains_mwh.copy(), self.retention(hours)
        for t in range(1, len(total)):
            total[t] += retention[t] * total[t - 1]
        return total

    def evenly_used_mwh(
        self, first_mwh: Floats, last_mwh: Floats, hours: float, hours_left: float
    ) -> Floats:
        """The energy after `hours`, if what need not be left at the end is used evenly over time.

        That is the straight line from first to last, or lower where self-discharge takes more.
        """
        to_come = hours_left / (hours + hours_left)
        kept, kept_later = np.maximum(self.retention(np.array([hours, hours_left])), 1e-200)
        if_idle, needed = kept * first_mwh, last_mwh / kept_later
        straight = last_mwh + to_come * np.nan_to_num(first_mwh - last_mwh)
        return np.fmin(straight, needed + to_come * (if_idle - needed))

    def gains_mwh(self, p_mw: Floats, hours: Floats) -> Floats:
        """What these outputs, by period and unit, add to the stored energy."""
        charging, discharging = self.efficiencies
        return -hours[:, None] * p_mw * np.where(p_mw < 0, charging, 1 / discharging)

    def faults(self) -> Iterator[tuple[Bools, str, str]]:
        for name, values in vars(self).items():
            if name != "energy_max_mwh":
                stray = ~self.is_storage & ~np.isnan(values)
                yield (
                    stray,
                    name,
                    f"{name} is for a storage unit. Give the unit an energy_max_mwh too.",
                )
            if name.endswith("efficiency"):
                wrong = (values <= 0) | (values > 1)
                yield wrong, name, f"{name} must be above 0 and at most 1. Write 90 % as 0.9."
            elif name == "self_discharge_per_h":
                wrong = (values < 0) | (values >= 1)
                yield wrong, name, f"{name} must be at least 0 and below 1. Write 1 % as 0.01."
            else:
                wrong = (values < 0) | np.isinf(values)
                yield wrong, name, f"{name} must be finite, and not negative. Correct it."
            if name.endswith("_mwh"):
                wrong = values > self.energy_max_mwh
                yield wrong, name, f"{name} is above energy_max_mwh. Correct one of them."
                wrong = (values < self.energy_min_mwh) & (name == "energy_start_mwh")
                yield wrong, name, f"{name} is below energy_min_mwh. Correct one of them."
