"""What a profile makes of the units: their statuses, ranges, ramps and costs by period."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kronflow.checks.fleet import TOLERANCE_MW
from kronflow.grid.case import Case
from kronflow.model.data import Profile
from kronflow.model.errors import InputError
from kronflow.model.horizon import Horizon
from kronflow.model.number_formats import each_of
from kronflow.model.types import Bools, Floats
from kronflow.model.wording import Note


class UnitRanges:
    """Arrays are by period and unit.

    A unit is out of service where its status says so, where less than its minimum is available,
    and where it is set to 0 MW below its minimum. One whose minimum is zero, such as a wind farm,
    stays connected at 0 MW available: it costs nothing, and keeps its reactive range.
    """

    def __init__(
        self, case: Case, profile: Profile, series: Mapping[str, Floats], in_service: Bools
    ) -> None:
        self.case, self.profile, self.series = case, profile, series
        fleet, blank = case.fleet, np.full(in_service.shape, np.nan)
        self.available = np.nan_to_num(series.get("available_mw", blank), nan=np.inf, posinf=np.inf)
        self.fixed_mw = np.where(in_service, series.get("p_mw", blank), np.nan)
        self.is_fixed = fleet.p_min_mw == fleet.p_max_mw
        unavailable = self.available == 0
        self.too_little = ~unavailable & (self.available < fleet.p_min_mw) & ~self.is_fixed
        self.stopped = (self.fixed_mw == 0) & (fleet.p_min_mw > 0)
        self.idle = ~in_service | self.too_little | unavailable
        # The output of a unit that cannot be dispatched is mere data, so 0 MW does not stop it.
        tripped = (unavailable & (fleet.p_min_mw != 0)) | (self.stopped & ~self.is_fixed)
        self.connected = in_service & ~self.too_little & ~tripped
        self.repriced: Bools = (~np.isnan(series.get("c1", blank)) | self.idle).all(axis=0)

    def horizon(self, demand_mw: Floats, supplied: Bools) -> Horizon:
        """`supplied` are the connected units that a slack reaches."""
        case, fleet, hours = self.case, self.case.fleet, self.profile.hours
        low, high = self._ranges()
        low, high = np.where(supplied, low, 0.0), np.where(supplied, high, 0.0)
        out = self.idle | self.stopped | ~supplied
        # A unit trips at once, and comes back at its minimum or as far as its ramp takes it.
        up_mw = np.outer(hours, fleet.ramp_up_mw_per_h)
        down_mw = np.outer(hours, fleet.ramp_down_mw_per_h)
        up_mw[1:] = np.where(out[:-1], np.maximum(up_mw[1:], fleet.p_min_mw), up_mw[1:])
        down_mw[1:] = np.where(out[:-1], np.maximum(down_mw[1:], -fleet.p_max_mw), down_mw[1:])
        up_mw[out & (fleet.p_min_mw < 0)] = down_mw[out] = np.inf
        c1, offered = self.series.get("c1"), np.isfinite(self.available) & ~fleet.is_storage
        return Horizon(
            *(fleet, demand_mw, hours, low, high, case.loss, up_mw, down_mw, ~out),
            c1=None if c1 is None else np.where(np.isnan(c1), fleet.costs.c1, c1),
            loss_bands=case.loss_bands,
            offered=offered if "available_mw" in self.series else None,
            reserve_mw=self._reserve_mw(),
            emission_price=case.emission_price or 0.0,
            emission_cap_t=case.emission_cap,
            fixed=~np.isnan(self.fixed_mw) if "p_mw" in self.series else None,
            connected=supplied,
        )

    def _ranges(self) -> tuple[Floats, Floats]:
        fleet, fixed_mw = self.case.fleet, self.fixed_mw
        high = np.where(self.idle, 0.0, np.minimum(self.available, fleet.p_max_mw))
        least = np.fmax(fleet.p_min_mw, self.series.get("minimum_mw", np.nan))
        low = np.where(self.idle, 0.0, np.minimum(least, high))
        outside = (fixed_mw < low - TOLERANCE_MW) | (fixed_mw > high + TOLERANCE_MW)
        allowed = self.stopped | (self.is_fixed & (fixed_mw <= self.available))
        if len(wrong := np.argwhere(outside & ~allowed)):
            t, unit = wrong[0]
            raise InputError(
                f"Period {self.profile.labels[t]}: the profile fixes unit {fleet.labels[unit]} at "
                f"{fixed_mw[t, unit]:g} MW, outside its range of {low[t, unit]:g} to "
                f"{high[t, unit]:g} MW. Correct one; generation is positive.",
                elements=[fleet.labels[unit]],
            )
        is_set = ~np.isnan(fixed_mw)
        return np.where(is_set, fixed_mw, low), np.where(is_set, fixed_mw, high)

    def _reserve_mw(self) -> Floats | None:
        of_profile, of_case = self.profile.reserve_mw, self.case.reserve_mw
        if of_profile is not None and of_case is not None:
            raise InputError("The profile has a reserve_mw column. Drop it, or drop --reserve.")
        if of_profile is not None:
            return np.nan_to_num(of_profile)
        return None if of_case is None else np.full(len(self.profile), of_case)

    def notes(self, supplied: Bools) -> list[Note]:
        connected_at_zero = (self.idle | self.stopped) & supplied
        fleet, storage, network = self.case.fleet, self.case.fleet.storage, self.case.network
        too_little = self.too_little.any(axis=0)
        found = {"unit_off": (too_little, "is off where less than its minimum is available.")}
        if network is not None:
            found["off_holds_voltage"] = (
                connected_at_zero.any(axis=0) & network.sites.holds_voltage,
                "still holds its voltage while it gives 0 MW. A column in_service:LABEL in the "
                "profile takes it out of service.",
            )
        if "c1" in self.series:
            stepped = np.isin(np.arange(len(fleet)), list(fleet.costs.piecewise))
            found["c1_on_piecewise"] = (
                np.isfinite(self.series["c1"]).any(axis=0) & stepped,
                "keeps its piecewise cost; c1 is added to it.",
            )
        if storage is not None:
            idle = fleet.is_storage & ~(storage.energy_start_mwh > storage.last_floor_mwh)
            found["no_energy_to_use"] = (
                idle & (fleet.p_min_mw >= 0),
                "cannot charge, and must end as full as it starts. To give it a budget, set "
                "energy_start_mwh and a lower energy_end_mwh.",
            )
        return [
            Note(code, f"{each_of('unit', fleet.names(units))} {words}")
            for code, (units, words) in found.items()
            if units.any()
        ]
