"""The statuses of anyone's unit commitment."""

from __future__ import annotations

from typing import Any

import numpy as np

from kronflow.grid.timeline import Timeline
from kronflow.io.tables.dispatches import read_statuses
from kronflow.model.errors import InputError
from kronflow.model.types import Bools, Floats
from kronflow.studies.schedule.commitment import require_commitment_data, timeline_with_statuses


def given_commitment(
    timeline: Timeline, source: Any, p_mw: Floats, tolerance_mw: float
) -> tuple[Bools, Timeline]:
    """The statuses, and the timeline in which a unit that is off is out of service.

    Where a schedule gives no status, a unit at 0 MW is off, unless it may run at 0 MW and either
    must run or does so for free.
    """
    require_commitment_data(timeline)
    case, horizon, fleet = timeline.case, timeline.horizon, timeline.horizon.fleet
    given = read_statuses(source, fleet.named_labels, case.dc_labels, case.reading)
    given, has_output = given.reshape(p_mw.shape), np.abs(p_mw) > tolerance_mw
    if len(clash := np.argwhere((given == 0) & has_output)):
        t, unit = clash[0]
        raise InputError(
            f"Period {timeline.labels[t]}: the schedule has unit {fleet.labels[unit]} off, but at "
            f"{p_mw[t, unit]:g} MW. Correct one of them.",
            elements=[fleet.labels[unit]],
        )
    idles = (horizon.low_mw <= tolerance_mw) & (fleet.always_on | fleet.idles_for_free)
    on = np.where(np.isnan(given), has_output | idles, given == 1)
    on = on & horizon.is_running() | horizon.stays_connected()
    return on, timeline_with_statuses(timeline, on)
