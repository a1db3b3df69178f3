"""Where a schedule with every unit on suffers from their minimum outputs, name `--commit`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from kronflow.model.errors import InfeasibleError
from kronflow.model.horizon import Horizon
from kronflow.model.types import Bools
from kronflow.model.wording import Note, spelled
from kronflow.studies.schedule.plan import Plan

_TOLERANCE_MW = 1e-4


@contextmanager
def suggesting_commitment(plan: Plan[Any]) -> Iterator[None]:
    """Around the solving of the plan. It adds to the error, or to the plan's notes."""
    horizon, labels = plan.timeline.horizon, plan.timeline.labels
    try:
        yield
    except InfeasibleError as error:
        found = error.diagnosis
        too_much = found and (
            found.surplus_mw or found.cause == "minimum_output" or found.curtailed_mw
        )
        if too_much and _could_stop(horizon).any():
            error.args = (f"{error} {spelled('Every unit is on; --commit decides which run.')}",)
        raise
    if horizon.offered is None:
        return
    at_minimum = _could_stop(horizon) & (plan.p_mw <= horizon.low_mw + _TOLERANCE_MW)
    unused = horizon.offered & (plan.p_mw < horizon.high_mw - _TOLERANCE_MW)
    # Power that costs more than a unit at its minimum is left unused by choice.
    prices = horizon.priced_costs().slope(plan.p_mw)
    cheapest_unused = np.where(unused, prices, np.inf).min(axis=1, keepdims=True)
    if len(periods := np.flatnonzero((at_minimum & (prices > cheapest_unused)).any(axis=1))):
        count = "" if len(periods) == 1 else f"{len(periods):,} periods, from "
        words = (
            f"In {count}period {labels[periods[0]]}, available power is left unused while costlier "
            "units run at their minimum output. Every unit is on; --commit decides which run."
        )
        plan.notes.append(Note("try_commit", words))


def _could_stop(horizon: Horizon) -> Bools:
    return np.asarray((horizon.low_mw > 0) & ~horizon.fleet.always_on & ~horizon.must_generate())
