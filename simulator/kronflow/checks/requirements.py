"""Check stored energy, the emission cap and the reserve by plain arithmetic."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kronflow.model.horizon import Horizon
from kronflow.model.number_formats import told_apart
from kronflow.model.types import Floats
from kronflow.model.violation import Violation

_Found = Iterator[tuple[int, Violation]]


def violated_requirements(horizon: Horizon, p_mw: Floats, tolerance_mw: float) -> _Found:
    """Each with the position of its period. Every output may be off by the tolerance."""
    yield from _energy(horizon, p_mw, tolerance_mw)
    if horizon.reserve_mw is not None:
        carried_mw = carried_reserve_mw(horizon, p_mw)
        yield from reserve_shortfalls(
            carried_mw, horizon.reserve_mw, tolerance_mw * len(horizon.fleet)
        )
    if (cap := horizon.emission_cap_t) is not None:
        emitted = horizon.emissions_t(p_mw)
        tolerance_t = np.abs(horizon.emissions_t(p_mw + tolerance_mw) - emitted).sum()
        if (total := float(emitted.sum())) > cap + tolerance_t + 1e-12 * abs(cap):
            shown, bound = told_apart(total, cap)
            message = f"the emissions total {shown} t, {total - cap:.4g} over the cap of {bound}"
            violation = Violation("emission_cap", None, total, cap, total - cap, "t", message)
            yield len(horizon) - 1, violation


def reserve_shortfalls(
    carried_mw: Floats, required_mw: Floats, tolerance_mw: Floats | float, name: str = "reserve"
) -> _Found:
    for t in np.flatnonzero(carried_mw < required_mw - tolerance_mw).tolist():
        carried, required = float(carried_mw[t]), float(required_mw[t])
        shown, bound = told_apart(carried, required)
        message = f"the {name} is {shown} MW, {required - carried:.4g} short of {bound}"
        yield t, Violation("reserve", None, carried, required, required - carried, "MW", message)


def carried_reserve_mw(horizon: Horizon, p_mw: Floats) -> Floats:
    headroom_mw = (horizon.high_mw - p_mw).clip(0)
    return np.fmin(headroom_mw, horizon.fleet.column("reserve_max_mw")).sum(axis=1)


def _energy(horizon: Horizon, p_mw: Floats, tolerance_mw: float) -> _Found:
    """A storage unit with no given start is given the lowest that keeps it from running out."""
    if (storage := horizon.storage_units()) is None:
        return
    fleet, hours, cyclic = horizon.fleet, horizon.hours, np.isnan(storage.energy_start_mwh)
    gained = storage.accumulated_mwh(storage.gains_mwh(p_mw[:, fleet.is_storage], hours), hours)
    tolerance_mwh = storage.accumulated_mwh(
        np.outer(hours, tolerance_mw / storage.efficiencies[1]), hours
    )
    tolerance_mwh[:, cyclic] = tolerance_mwh.max(axis=0)[cyclic]
    kept = np.maximum(storage.retention(hours.cumsum()), 1e-200)
    # Where little of the start is left, a shortfall within the tolerance must not inflate it.
    needed = (storage.floor_mwh - gained - 0.9 * (1 - kept) * tolerance_mwh) / kept
    lowest = np.maximum(needed.max(axis=0), storage.last_floor_mwh)
    start = np.where(cyclic, np.minimum(lowest, storage.energy_max_mwh), storage.energy_start_mwh)
    level, labels = kept * start + gained, fleet.names(fleet.is_storage)
    last = np.full(level.shape, -np.inf)
    last[-1] = np.where(cyclic, start, storage.last_floor_mwh)
    last[-1, last[-1] <= storage.floor_mwh] = -np.inf  # The ordinary minimum covers these.
    for kind, limits, sign, beyond in (
        ("energy_max", storage.energy_max_mwh + 0 * level, 1, "above its maximum"),
        ("energy_min", storage.floor_mwh + 0 * level, -1, "below its minimum"),
        ("energy_end", last, -1, "below its final minimum"),
    ):
        for t, unit in np.argwhere(sign * (level - limits) > tolerance_mwh).tolist():
            label, value, limit = labels[unit], float(level[t, unit]), float(limits[t, unit])
            excess = abs(value - limit)
            shown, bound = told_apart(value, limit)
            message = f"storage unit {label} holds {shown} MWh, {excess:.4g} {beyond} of {bound}"
            yield t, Violation(kind, label, value, limit, excess, "MWh", message)
