"""A schedule's energy, cost and emissions, by unit and by fuel."""

from __future__ import annotations

import numpy as np

from kronflow.model.horizon import Horizon
from kronflow.model.table import Table
from kronflow.model.types import Floats

_TOTALS = ("energy_mwh", "cost", "emission_t")


def unit_totals(horizon: Horizon, p_mw: Floats) -> Table:
    """The energy of a storage unit is what it discharges less what it charges."""
    fleet = horizon.fleet
    totals = {"energy_mwh": horizon.hours @ p_mw, "cost": horizon.costs(p_mw).sum(axis=0)}
    if fleet.emissions is not None:
        totals["emission_t"] = horizon.emissions_t(p_mw).sum(axis=0)
    return Table({"unit": fleet.labels, **fleet.descriptions(), **totals})


def fuel_totals(units: Table, is_storage: np.ndarray) -> Table:
    """The fuel with the most energy comes first. There is no row if no unit has a fuel."""
    given = units.columns.get("fuel", [])
    fuels = [
        fuel or ("storage" if is_storage_unit else _without_fuel(label))
        for fuel, is_storage_unit, label in zip(given, is_storage, units["unit"], strict=False)
    ]
    kinds, kind_of = np.unique(np.array(fuels, dtype=str), return_inverse=True)
    sums = {
        name: np.bincount(kind_of, np.asarray(units[name])[: len(fuels)], len(kinds))
        for name in _TOTALS
        if name in units.columns
    }
    order = np.argsort(-sums["energy_mwh"], kind="stable")
    return Table({"fuel": kinds[order].tolist(), **{k: v[order] for k, v in sums.items()}})


def _without_fuel(label: object) -> str:
    return "external grid" if str(label).startswith("ext_grid ") else "unknown"
