"""-down[t] <= p[t] - p[t-1] <= up[t], where p[-1] is the initial output."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from kronflow.model.horizon import Horizon
from kronflow.model.types import Floats, Ints
from kronflow.solvers.engines.programme import Programme, Term

NAME = "ramps"


def add(
    programme: Programme, horizon: Horizon, p: Ints, signs: ArrayLike = 1, origin_mw: ArrayLike = 0
) -> None:
    """An output may be an origin plus signed variables, which then lie along a third axis."""
    t, unit = np.nonzero(horizon.binding_ramps())
    up_mw, down_mw = horizon.ramp_allowances()
    made_mw = horizon.moves_mw(np.full(up_mw.shape, origin_mw, dtype=float))
    p = p.reshape(*up_mw.shape, -1)
    terms = [Term(p[t, unit], signs), Term(p[t - 1, unit], -np.asarray(signs) * (t[:, None] > 0))]
    low, high = (-down_mw - made_mw)[t, unit], (up_mw - made_mw)[t, unit]
    programme.add_rows(NAME, len(t), terms, low, high)


def prices(found: Mapping[str, Floats], horizon: Horizon) -> Floats:
    """The cost saved per further MW of move into each period: positive up, negative down."""
    saving = np.zeros(horizon.low_mw.shape)
    saving[horizon.binding_ramps()] -= found[NAME]
    return saving
