"""The trade-off between cost and emissions: the cheapest dispatch under ever lower caps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kronflow.grid.case import Case
from kronflow.model.errors import InputError
from kronflow.model.fleet import Fleet
from kronflow.model.options import StudyOptions
from kronflow.model.result import Result
from kronflow.studies.dispatch.study import dispatch_case

_LAST_SHARE = 1e-5
"""This share of the possible reduction is left out, as the last tonne may have no finite price."""


def dispatches_under_caps(case: Case, settings: StudyOptions) -> list[Result]:
    """From the cheapest dispatch to the cleanest, at evenly spaced emissions."""
    if case.emission_price is not None or case.emission_cap is not None:
        raise InputError("--emissions sets its own caps. Drop --emission-price and --emission-cap.")
    fleet, quiet = case.fleet, replace(settings, progress=None)

    def capped(tonnes: float) -> Result:
        return dispatch_case(replace(case, emission_cap=tonnes), quiet)

    found = [capped(np.inf)]
    free = replace(fleet, costs=Fleet.of(p_min_mw=fleet.p_min_mw, p_max_mw=fleet.p_max_mw).costs)
    cleanest = dispatch_case(
        replace(case, fleet=free, emission_price=1.0, emission_cap=np.inf), quiet
    )
    most_t, least_t = found[0].emission_t or 0.0, cleanest.emission_t or 0.0
    if most_t - least_t > 1e-6 * abs(most_t):
        for share in np.linspace(1, _LAST_SHARE, settings.points)[1:].tolist():
            settings.report("emission curve", len(found), settings.points)
            found.append(capped(least_t + share * (most_t - least_t)))
    return found
