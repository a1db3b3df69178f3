"""The energy that units can store."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kronflow.model.types import Bools, Floats


@dataclass(frozen=True, eq=False)
class Storage:
    """One entry per unit, NaN where nothing is given. A store is a unit with `energy_max_mwh`.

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

    @property
    def is_store(self) -> Bools:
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

    def gains_mwh(self, p_mw: Floats, hours: Floats) -> Floats:
        """What these outputs, by period and unit, add to the levels."""
        charging, discharging = self.efficiencies
        return -hours[:, None] * p_mw * np.where(p_mw < 0, charging, 1 / discharging)

    def faults(self) -> Iterator[tuple[Bools, str, str]]:
        for name, values in vars(self).items():
            if name != "energy_max_mwh":
                stray = ~self.is_store & ~np.isnan(values)
                yield stray, name, f"{name} is for a store. Give the unit an energy_max_mwh too."
            if name.endswith("efficiency"):
                wrong = (values <= 0) | (values > 1)
                yield wrong, name, f"{name} must be above 0 and at most 1. Write 90 % as 0.9."
            else:
                wrong = (values < 0) | np.isinf(values)
                yield wrong, name, f"{name} must be finite, and not negative. Correct it."
                wrong = values > self.energy_max_mwh
                yield wrong, name, f"{name} is above energy_max_mwh. Correct one of them."
                wrong = (values < self.energy_min_mwh) & (name == "energy_start_mwh")
                yield wrong, name, f"{name} is below energy_min_mwh. Correct one of them."
