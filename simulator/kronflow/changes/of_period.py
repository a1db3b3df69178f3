"""A case in one period of a profile, with the ranges and costs that a schedule has in it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kronflow.changes.unit_ranges import UnitRanges
from kronflow.grid.case import Case
from kronflow.model.fleet import Fleet
from kronflow.model.types import Label
from kronflow.model.wording import Note

if TYPE_CHECKING:
    from kronflow.grid.network import Network


def case_in_period(ranges: UnitRanges) -> Case:
    """The case with the ranges and costs of the only period. No ramp ties it to the one before."""
    case, horizon = ranges.case, ranges.horizon(np.zeros(1), ranges.connected)
    # The dispatch itself adds what emissions and cycling cost.
    horizon = replace(horizon, fleet=replace(case.fleet, storage=None), emission_price=0.0)
    units = horizon.period(0).fleet
    fleet = replace(
        case.fleet,
        p_min_mw=units.p_min_mw,
        p_max_mw=units.p_max_mw,
        costs=units.costs,
        zones=units.zones,
        p0_mw=units.p0_mw,
    )
    if fleet.emissions is not None:  # A unit with nothing available emits nothing.
        constants, running = ("emission_c0", "emission_exp"), horizon.is_running()[0]
        fleet = fleet.with_columns(**{name: fleet.column(name) * running for name in constants})
    exempt = set(fleet.names(ranges.repriced | (fleet.p_min_mw == fleet.p_max_mw)))
    return replace(case, fleet=fleet, uncosted=tuple(u for u in case.uncosted if u not in exempt))


def period_note(label: Label, fleet: Fleet) -> Note:
    words = f"This is period {label} of the profile."
    if np.isfinite([fleet.ramp_up_mw_per_h, fleet.ramp_down_mw_per_h]).any():
        words += " Ramp limits do not apply to a period on its own."
    return Note("period_chosen", words)


def following_the_load(network: Network, fleet: Fleet) -> Network:
    """The base case's outputs, scaled to the period's demand and kept within the units' ranges."""
    base_case_mw, fixed = network.sites.base_case_mw.copy(), fleet.p_min_mw == fleet.p_max_mw
    for island in network.islands:
        free = island.units[~fixed[island.units] & ~network.further_ext_grids[island.units]]
        given_mw = np.nansum(base_case_mw[free])
        left_mw = island.demand_mw - fleet.p_min_mw[island.units][fixed[island.units]].sum()
        # An external grid has no output of its own, and takes whatever the others leave.
        if given_mw > 0 and not np.isnan(island.base_case_mw[island.slack_unit]):
            base_case_mw[free] *= left_mw / given_mw
    base_case_mw = np.where(
        fixed, fleet.p_min_mw, base_case_mw.clip(fleet.p_min_mw, fleet.p_max_mw)
    )
    islands = tuple(replace(i, base_case_mw=base_case_mw[i.units]) for i in network.islands)
    return replace(
        network, sites=replace(network.sites, base_case_mw=base_case_mw), islands=islands
    )
