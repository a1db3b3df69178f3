"""The state of charge of each storage unit, and its cycle cost.

    level[t+1] = retention[t] level[t] + hours[t] (eta_in charge[t] - discharge[t] / eta_out)
    retention[t] = (1 - self_discharge_per_h) ^ hours[t]
    p[t] = discharge[t] - charge[t]
    cost = the sum of cycle_cost hours[t] discharge[t]

Each level is within its limits. The first is given, or else equals the last. That charging and
discharging exclude each other is not convex, so it is left to `sides`, which `horizon.exclusive`
chooses.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kronflow.model.horizon import Horizon
from kronflow.model.types import Floats, Ints
from kronflow.solvers.engines.programme import Programme, Term

NAME = "energy"


def add(programme: Programme, horizon: Horizon, p: Ints, sides: Floats | None = None) -> None:
    """`sides` is by period and storage unit: 1 may only discharge, -1 only charge, 0 do both."""
    if (storage := horizon.storage_units()) is None:
        return
    own, hours = horizon.fleet.is_storage, horizon.hours[:, None]
    p, low_mw, high_mw = p[:, own], horizon.low_mw[:, own], horizon.high_mw[:, own]
    eta_in, eta_out = storage.efficiencies
    floor, ceiling, start = storage.floor_mwh, storage.energy_max_mwh, storage.energy_start_mwh
    least, most = np.tile(floor, (len(p) + 1, 1)), np.tile(ceiling, (len(p) + 1, 1))
    least[0], most[0] = np.fmax(floor, start), np.fmin(ceiling, start)
    least[-1] = storage.last_floor_mwh
    level = programme.add_variables("level", least, most)
    cycle = level[:, np.isnan(start) & horizon.cyclic]
    programme.add_rows("cycle", cycle.shape[1], [Term(cycle[-1]), Term(cycle[0], -1.0)], 0.0, 0.0)

    # Charging needs its own variable only where a round trip wastes energy or costs money.
    waste, cycle_cost = 1 / eta_out - eta_in, np.nan_to_num(storage.cycle_cost)
    split, side = ((waste > 0) | (cycle_cost > 0)) & (low_mw < 0), 0.0 if sides is None else sides
    retention = storage.retention(horizon.hours)
    most_gain, most_loss = ceiling - retention * floor, (retention * ceiling - floor).clip(0)
    forced_mw = split * (-high_mw).clip(0)
    in_mw = split * (side <= 0) * np.minimum(-low_mw, most_gain / (eta_in * hours))
    out_mw = (side >= 0) * np.clip(high_mw, 0, most_loss * eta_out / hours)
    charge = programme.add_variables("charge", forced_mw, np.maximum(in_mw, forced_mw))
    if cycle_cost.any():  # The discharge is p + charge.
        programme.add_linear_cost(np.array([p, charge]), hours * cycle_cost)
    both = split & (in_mw > 0) & (out_mw > 0)
    bounded = both | (split & (out_mw == 0) & (high_mw > low_mw)) | (split & (side > 0))
    limits = np.where(bounded, 0.0, -np.inf), np.where(bounded & (out_mw == 0), 0.0, np.inf)
    programme.add_rows("discharge", p.shape, [Term(p), Term(charge)], *limits)
    change = [Term(level[1:]), Term(level[:-1], -retention)]
    drawn = [Term(p, hours / eta_out), Term(charge, hours * waste)]
    programme.add_rows(NAME, p.shape, [*change, *drawn], 0.0, 0.0)
    if sides is None:
        return

    # Valid inequalities: they hold on either side, and limit what doing both can gain.
    discharged = [Term(p, hours / eta_out), Term(charge, hours / eta_out)]
    for name, terms, limit in (
        ("time sharing", [Term(p, in_mw), Term(charge, in_mw + out_mw)], in_mw * out_mw),
        ("charge limit", [Term(level[:-1], retention), Term(charge, hours * eta_in)], ceiling),
        ("discharge limit", [change[1], *discharged], -retention * floor),
    ):
        programme.add_rows(name, p.shape, terms, high=np.where(both, limit, np.inf))


def levels_mwh(values: Mapping[str, Floats], horizon: Horizon) -> Floats:
    """The energy in each storage unit: before the first period, and after each."""
    return values.get("level", np.zeros((len(horizon) + 1, 0)))


def flows_mw(values: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """The charge and the discharge. Where both are positive, energy is wasted."""
    return values["charge"], values["discharge"]


def prices(found: Mapping[str, Floats], horizon: Horizon) -> Floats:
    """The cost saved by a further MWh in each storage unit at the end of each period."""
    return 0.0 - found.get(NAME, np.zeros((len(horizon), 0)))
