"""Derive a timeline from resolved elements: the topology and the demand of each period."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kronflow.changes.making import profile_changes
from kronflow.changes.one_period import with_changes
from kronflow.changes.resolve import resolve
from kronflow.changes.unit_ranges import UnitRanges
from kronflow.grid.case import Case
from kronflow.grid.timeline import Timeline
from kronflow.model.change import Change
from kronflow.model.data import Profile
from kronflow.model.errors import InfeasibleError, name_some
from kronflow.model.fleet import COMMITMENT_COLUMNS
from kronflow.model.horizon import Horizon
from kronflow.model.types import Bools
from kronflow.model.wording import Note

if TYPE_CHECKING:
    from kronflow.grid.network import Network


def timeline_of(case: Case, profile: Profile) -> Timeline:
    """The timeline's own case also has the elements that only the profile puts in service."""
    # The case may be a timeline's own. What a profile put in service there is not so throughout.
    earlier = [change for change in case.history().changes if change.source != "profile"]
    periods = len(profile)
    case = with_elements_of(case, profile)
    origin, changes = case.history(), (*earlier, *profile_changes(profile))
    resolved = resolve(origin.base, changes, profile.labels, origin.equipped)
    loads, network, units = resolved.loads, origin.network, origin.units
    ranges = UnitRanges(
        case,
        profile,
        {name: values[:, units] for name, values in resolved.unit_series.items()},
        _each_period(resolved.in_service["unit"][:, units], periods),
    )
    notes = [*profile.notes, *resolved.profile_notes]
    horizon = ranges.horizon(loads.unplaced_mw, ranges.connected, notes if network is None else [])
    timeline = Timeline(case, profile, horizon, loads.mva, tuple(notes), repriced=ranges.repriced)
    if network is None:
        return timeline
    branches = _each_period(resolved.in_service["branch"], periods) | (network.branches.link < 0)
    kept = np.isin(resolved.case.require_network("").dc_lines.row, network.dc_lines.row)
    dc_lines = _each_period(resolved.in_service["DC line"][:, kept], periods)
    varies = len(loads.outputs_mva) == periods
    timeline = replace(
        timeline, loads_mva=loads.mva, outputs_mva=loads.outputs_mva if varies else None
    )
    timeline, running = _with_topologies(timeline, network, (ranges.connected, branches, dc_lines))
    horizon = ranges.horizon(timeline.horizon.demand_mw + loads.unplaced_mw, running, notes)
    timeline = replace(timeline, horizon=_with_fixed_generators_on(horizon, network))
    return replace(timeline, notes=(*notes, *_outage_notes(timeline, network)))


def _with_fixed_generators_on(horizon: Horizon, network: Network) -> Horizon:
    """A gen that is not controllable must run, unless it is given data for a unit commitment."""
    from kronflow.grid.pandapower.frames import column_reader

    fleet, sites = horizon.fleet, network.sites
    fixed = (sites.table == "gen") & (column_reader(network.net, sites)("controllable", 1.0) == 0)
    fixed &= fleet.p_min_mw == fleet.p_max_mw
    fixed &= np.isnan([fleet.column(name) for name in COMMITMENT_COLUMNS]).all(axis=0)
    if not fixed.any():
        return horizon
    must_run = np.where(fixed, 1.0, fleet.column("must_run"))
    return replace(horizon, fleet=fleet.with_columns(must_run=must_run))


def with_elements_of(case: Case, profile: Profile) -> Case:
    """With every element in service that the profile puts in service in some period."""
    if ever := {name: True for name, status in profile.in_service.items() if (status == 1).any()}:
        put_in = Change("any", "in_service", by_label=ever, by_period=False, source="profile")
        return with_changes(case, [put_in])
    return case


def with_units_stopped(timeline: Timeline, stopped: Bools) -> Timeline:
    """With these units out of service too, by period: for a commitment. Ramps stay as they are.

    Raises `InfeasibleError` for a period in which no unit is left to hold a voltage.
    """
    network, running = timeline.case.network, ~stopped
    if network is not None:
        from kronflow.grid.supply import InService

        everything = InService.all_but(network)
        own = [t.supply.in_service if t.supply else everything for t in timeline.topologies]
        units, branches, dc_lines = (
            np.array([getattr(statuses, name) for statuses in own])[timeline.topology_of]
            for name in ("units", "branches", "dc_lines")
        )
        timeline, running = _with_topologies(
            timeline, network, (units & running, branches, dc_lines)
        )
        _outage_notes(timeline, network)
    horizon = timeline.horizon
    low, high = (np.where(running, mw, 0.0) for mw in (horizon.low_mw, horizon.high_mw))
    running &= horizon.is_running()
    return replace(timeline, horizon=replace(horizon, low_mw=low, high_mw=high, running=running))


def _with_topologies(
    timeline: Timeline, network: Network, statuses: tuple[Bools, Bools, Bools]
) -> tuple[Timeline, Bools]:
    """With the demand that they supply. Also returns where each unit runs."""
    from kronflow.grid.topology import distinct_topologies

    case, loads_mva, outputs_mva = timeline.case, timeline.loads_mva, timeline.outputs_mva
    topologies, topology_of = distinct_topologies(
        network, case.fleet, statuses, needs_voltage_control=case.network is not None
    )
    timeline = replace(timeline, topologies=topologies, topology_of=topology_of)
    (demand_mw, unsupplied_mw), running = np.zeros((2, len(topology_of))), statuses[0].copy()
    for topology, periods in timeline.by_topology():
        rows = periods if len(topologies) > 1 else slice(None)  # A slice copies nothing.
        fixed_mva = network.fixed_outputs.mva if outputs_mva is None else outputs_mva[rows]
        left = topology.elements
        demand_mw[rows] = left.demand_with(loads_mva[rows], fixed_mva)
        unsupplied_mw[rows] = left.unsupplied_with(loads_mva[rows], fixed_mva)
        if topology.supply is not None:
            running[rows] = topology.supply.units
    horizon = replace(timeline.horizon, demand_mw=demand_mw)
    return replace(timeline, horizon=horizon, unsupplied_mw=unsupplied_mw), running


def _each_period(statuses: Bools, periods: int) -> Bools:
    return np.broadcast_to(statuses, (periods, statuses.shape[1]))


def _outage_notes(timeline: Timeline, network: Network) -> list[Note]:
    """Each consequence of an outage once, with its first period. No supply at all is an error."""
    from kronflow.grid.outages import outage_notes, require_some_supply

    periods_of: dict[Note, list[int]] = {}
    for topology, periods in timeline.by_topology():
        if topology.supply is not None:
            try:
                require_some_supply(network, topology.supply)
            except InfeasibleError as error:
                raise timeline.at_period(int(periods[0]), error) from None
            for note in outage_notes(network, topology.fleet, topology.supply):
                periods_of.setdefault(note, []).extend(periods.tolist())
    notes = [Note(n.code, f"{_when(timeline, t)}, {n}") for n, t in periods_of.items()]
    lost_mw = timeline.unsupplied_mw
    if lost_mw is not None and lost_mw.any():
        lost = {name: None for t in timeline.topologies for name in t.elements.unsupplied_mw}
        words = (
            f"{_when(timeline, np.flatnonzero(lost_mw).tolist())}, no slack reaches "
            f"{name_some(lost) or 'some loads'}: {lost_mw @ timeline.horizon.hours:.6g} MWh are "
            "unsupplied, and the cost leaves them out."
        )
        notes.append(Note("unsupplied", words))
    return notes


def _when(timeline: Timeline, periods: list[int]) -> str:
    first = timeline.labels[min(periods)]
    if len(periods) == len(timeline):
        return "in every period"
    return (
        f"in period {first}" if len(periods) == 1 else f"in {len(periods):,} periods from {first}"
    )
