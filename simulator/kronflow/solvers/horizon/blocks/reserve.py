"""sum over units of min(high[t] - p[t], reserve_max) >= reserve[t].

In a unit commitment, a unit's share is also at most the rest of its ramp: up[t] + p[t-1] - p[t].
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kronflow.model.horizon import Horizon
from kronflow.model.types import Floats, Ints
from kronflow.solvers.engines.programme import Programme, Term

NAME = "reserve"


def add(programme: Programme, horizon: Horizon, p: Ints) -> None:
    """A unit gets a variable for its share only where its own limit can be the lesser."""
    if horizon.reserve_mw is None:
        return
    high_mw, most_mw = horizon.high_mw, horizon.fleet.column("reserve_max_mw")
    limited = most_mw < high_mw - horizon.low_mw
    up_mw, p0_mw = horizon.ramp_allowances()[0], horizon.fleet.p0_mw
    by_ramp = high_mw - np.vstack([p0_mw, horizon.low_mw[:-1]]) > up_mw
    by_ramp &= horizon.reserve_within_ramps & (high_mw > horizon.low_mw)
    limited |= by_ramp
    t, unit = np.nonzero(limited & (most_mw != 0))
    share = programme.add_variables("reserve shares", 0.0, np.fmin(most_mw[unit], np.inf))
    if (slow := by_ramp[t, unit]).any():
        now, own = t[slow], unit[slow]
        terms = [Term(share[slow]), Term(p[now, own]), Term(p[now - 1, own], -1.0 * (now > 0))]
        reach_mw = up_mw[now, own] + np.where(now > 0, 0.0, p0_mw[own])
        programme.add_rows("reserve within ramps", len(now), terms, high=reach_mw)
    programme.add_rows("headroom", len(t), [Term(share), Term(p[t, unit])], high=high_mw[t, unit])
    needed_mw = horizon.reserve_mw - np.where(limited, 0.0, high_mw).sum(axis=1)
    terms = [Term(p, -1.0 * ~limited), Term(share, row=t)]
    programme.add_rows(NAME, len(p), terms, np.where(horizon.reserve_mw > 0, needed_mw, -np.inf))


def is_exhausted(found: Mapping[str, Floats], horizon: Horizon, p_mw: Floats) -> bool:
    """Whether some period pays for reserve, and no shift of output would give it more."""
    headroom_mw, most_mw = horizon.high_mw - p_mw, horizon.fleet.column("reserve_max_mw")
    rises_freely = (headroom_mw > most_mw + 1e-6).any(axis=1)
    gains_by_falling = (~(headroom_mw > most_mw - 1e-6) & (p_mw > horizon.low_mw)).any(axis=1)
    return bool(((prices(found, horizon) > 0) & ~(rises_freely & gains_by_falling)).any())


def prices(found: Mapping[str, Floats], horizon: Horizon) -> Floats:
    """Per MW and hour, in each period."""
    return found.get(NAME, 0.0) / horizon.hours
