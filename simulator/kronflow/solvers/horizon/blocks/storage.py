"""level[t+1] = level[t] + hours[t] (charge[t] eta_charge - discharge[t] / eta_discharge),

with p = discharge - charge and each level within its limits. The first level is given, or else
equals the last. That charge and discharge exclude each other is not convex, so it is left to
`sides`, which `horizon.exclusive` chooses.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kronflow.model.horizon import Horizon
from kronflow.model.types import Floats, Ints
from kronflow.solvers.engines.programme import Programme, Term

NAME = "energy"


def add(programme: Programme, horizon: Horizon, p: Ints, sides: Floats | None = None) -> None:
    """`sides` is by period and store: 1 may only discharge, -1 only charge, and 0 do both."""
    if (stores := horizon.stores()) is None:
        return
    own, hours = horizon.fleet.is_store, horizon.hours[:, None]
    p, low_mw, high_mw = p[:, own], horizon.low_mw[:, own], horizon.high_mw[:, own]
    eta_in, eta_out = stores.efficiencies
    floor, ceiling, start = stores.floor_mwh, stores.energy_max_mwh, stores.energy_start_mwh
    least, most = np.tile(floor, (len(p) + 1, 1)), np.tile(ceiling, (len(p) + 1, 1))
    least[0], most[0] = np.fmax(floor, start), np.fmin(ceiling, start)
    least[-1] = stores.last_floor_mwh
    level = programme.add_variables("level", least, most)
    cycle = level[:, np.isnan(start) & horizon.cyclic]
    programme.add_rows("cycle", cycle.shape[1], [Term(cycle[-1]), Term(cycle[0], -1.0)], 0.0, 0.0)

    # A store that loses nothing, or cannot charge, needs no variable but its output.
    waste = 1 / eta_out - eta_in
    split, side = (waste > 0) & (low_mw < 0), 0.0 if sides is None else sides
    forced_mw = split * (-high_mw).clip(0)
    in_mw = split * (side <= 0) * np.minimum(-low_mw, (ceiling - floor) / (eta_in * hours))
    out_mw = (side >= 0) * np.clip(high_mw, 0, (ceiling - floor) * eta_out / hours)
    charge = programme.add_variables("charge", forced_mw, np.maximum(in_mw, forced_mw))
    both = split & (in_mw > 0) & (out_mw > 0)
    bounded = both | (split & (out_mw == 0) & (high_mw > low_mw)) | (split & (side > 0))
    limits = np.where(bounded, 0.0, -np.inf), np.where(bounded & (out_mw == 0), 0.0, np.inf)
    programme.add_rows("discharge", p.shape, [Term(p), Term(charge)], *limits)
    change = [Term(level[1:]), Term(level[:-1], -1.0)]
    drawn = [Term(p, hours / eta_out), Term(charge, hours * waste)]
    programme.add_rows(NAME, p.shape, [*change, *drawn], 0.0, 0.0)
    if sides is None:
        return

    # These hold on either side, and narrow what doing both can gain.
    for name, terms, limit in (
        ("turns", [Term(p, in_mw), Term(charge, in_mw + out_mw)], in_mw * out_mw),
        ("room", [Term(level[:-1]), Term(charge, hours * eta_in)], ceiling),
        ("stock", [Term(level[:-1], -1.0), drawn[0], Term(charge, hours / eta_out)], -floor),
    ):
        programme.add_rows(name, p.shape, terms, high=np.where(both, limit, np.inf))


def levels_mwh(values: Mapping[str, Floats], horizon: Horizon) -> Floats:
    """By store: before the first period, and after each."""
    return values.get("level", np.zeros((len(horizon) + 1, 0)))


def flows_mw(values: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """The charge and the discharge. Where both are positive, energy is burnt."""
    return values["charge"], values["discharge"]


def prices(found: Mapping[str, Floats], horizon: Horizon) -> Floats:
    """The cost saved by a further MWh in each store at the end of each period."""
    return 0.0 - found.get(NAME, np.zeros((len(horizon), 0)))
