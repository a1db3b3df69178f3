"""Derive a timeline from resolved elements: the topology and the demand of each period."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from kronflow.changes.making import profile_changes
from kronflow.changes.one_period import with_changes
from kronflow.changes.resolve import resolve
from kronflow.changes.unit_ranges import UnitRanges
from kronflow.grid.case import Case
from kronflow.grid.timeline import Timeline, periods_of_each
from kronflow.model.change import Change
from kronflow.model.data import Profile
from kronflow.model.errors import InfeasibleError, name_some
from kronflow.model.fleet import COMMITMENT_COLUMNS
from kronflow.model.horizon import Horizon
from kronflow.model.types import Bools, Complexes, Floats, Ints
from kronflow.model.wording import Note

if TYPE_CHECKING:
    from kronflow.grid.network import Network
    from kronflow.grid.topology import Topology


def timeline_of(case: Case, profile: Profile) -> Timeline:
    """The timeline's own case also has the elements that only the profile puts in service."""
    # If the case comes from another timeline, that profile's statuses must not carry over.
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
    if network is None:
        horizon = ranges.horizon(loads.unplaced_mw, ranges.connected)
        notes += ranges.notes(ranges.connected)
        return Timeline(case, profile, horizon, loads.mva, tuple(notes), repriced=ranges.repriced)
    branches = _each_period(resolved.in_service["branch"], periods) | (network.branches.link < 0)
    kept = np.isin(resolved.case.require_network("").dc_lines.row, network.dc_lines.row)
    dc_lines = _each_period(resolved.in_service["DC line"][:, kept], periods)
    outputs_mva = loads.outputs_mva if len(loads.outputs_mva) == periods else None
    statuses = ranges.connected, branches, dc_lines
    supply = _supply_by_period(case, network, statuses, loads.mva, outputs_mva)
    horizon = ranges.horizon(supply.demand_mw + loads.unplaced_mw, supply.running)
    horizon = _with_fixed_generators_on(horizon, network)
    timeline = Timeline(
        case, profile, horizon, loads.mva, (), outputs_mva, repriced=ranges.repriced
    )
    timeline = _with_supply(timeline, network, supply)
    notes += [*ranges.notes(supply.running), *_outage_notes(timeline, network)]
    return replace(timeline, notes=tuple(notes))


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

    Raises `InfeasibleError` for a period in which no unit is left to control a voltage.
    """
    case, network, horizon, running = (
        timeline.case,
        timeline.case.network,
        timeline.horizon,
        ~stopped,
    )
    if network is not None:
        from kronflow.grid.supply import InService

        everything = InService.all_but(network)
        own = [t.supply.in_service if t.supply else everything for t in timeline.topologies]
        units, branches, dc_lines = (
            np.array([getattr(statuses, name) for statuses in own])[timeline.topology_of]
            for name in ("units", "branches", "dc_lines")
        )
        left = units & running, branches, dc_lines
        supply = _supply_by_period(case, network, left, timeline.loads_mva, timeline.outputs_mva)
        timeline, running = _with_supply(timeline, network, supply), supply.running
        horizon = replace(horizon, demand_mw=supply.demand_mw)
    low, high = (np.where(running, mw, 0.0) for mw in (horizon.low_mw, horizon.high_mw))
    running &= horizon.is_running()
    return replace(timeline, horizon=replace(horizon, low_mw=low, high_mw=high, running=running))


@dataclass(frozen=True, eq=False)
class _SupplyByPeriod:
    """The topology of each period, the demand that it supplies, and the units that run in it."""

    topologies: tuple[Topology, ...]
    topology_of: Ints
    demand_mw: Floats
    unsupplied_mw: Floats
    running: Bools


def _supply_by_period(
    case: Case,
    network: Network,
    statuses: tuple[Bools, Bools, Bools],
    loads_mva: Complexes,
    outputs_mva: Complexes | None,
) -> _SupplyByPeriod:
    """`statuses` are those of the units, the branches and the DC lines."""
    from kronflow.grid.topology import distinct_topologies

    topologies, topology_of = distinct_topologies(
        network, case.fleet, statuses, needs_voltage_control=case.network is not None
    )
    (demand_mw, unsupplied_mw), running = np.zeros((2, len(topology_of))), statuses[0].copy()
    for topology, periods in zip(topologies, periods_of_each(topology_of), strict=True):
        rows = periods if len(topologies) > 1 else slice(None)  # A slice copies nothing.
        fixed_mva = network.fixed_outputs.mva if outputs_mva is None else outputs_mva[rows]
        left = topology.elements
        demand_mw[rows] = left.demand_with(loads_mva[rows], fixed_mva)
        unsupplied_mw[rows] = left.unsupplied_with(loads_mva[rows], fixed_mva)
        if topology.supply is not None:
            running[rows] = topology.supply.units
    return _SupplyByPeriod(topologies, topology_of, demand_mw, unsupplied_mw, running)


def _with_supply(timeline: Timeline, network: Network, supply: _SupplyByPeriod) -> Timeline:
    """Raises `InfeasibleError` for the first period in which nothing is supplied."""
    from kronflow.grid.outages import require_some_supply

    timeline = replace(
        timeline,
        topologies=supply.topologies,
        topology_of=supply.topology_of,
        unsupplied_mw=supply.unsupplied_mw,
    )
    for topology, periods in timeline.by_topology():
        if topology.supply is not None:
            try:
                require_some_supply(network, topology.supply)
            except InfeasibleError as error:
                raise timeline.at_period(int(periods[0]), error) from None
    return timeline


def _each_period(statuses: Bools, periods: int) -> Bools:
    return np.broadcast_to(statuses, (periods, statuses.shape[1]))


def _outage_notes(timeline: Timeline, network: Network) -> list[Note]:
    """Each consequence of an outage once, with its first period."""
    from kronflow.grid.outages import consequences

    periods_of: dict[str, list[int]] = {}
    for topology, periods in timeline.by_topology():
        if topology.supply is not None:
            for clause in consequences(network, topology.fleet, topology.supply):
                periods_of.setdefault(clause, []).extend(periods.tolist())
    notes = [Note("outage", f"{_when(timeline, t)}, {clause}") for clause, t in periods_of.items()]
    lost_mw = timeline.unsupplied_mw
    if lost_mw is not None and lost_mw.any():
        lost = {name: None for t in timeline.topologies for name in t.elements.unsupplied_mw}
        words = (
            f"{_when(timeline, np.flatnonzero(lost_mw).tolist())}, no slack reaches "
            f"{name_some(lost) or 'some loads'}: {lost_mw @ timeline.horizon.hours:.6g} MWh are "
            "unsupplied, and the cost leaves them out."
        )
        notes.append(Note("unsupplied", words, mw=float(lost_mw.max())))
    return notes


def _when(timeline: Timeline, periods: list[int]) -> str:
    first = timeline.labels[min(periods)]
    if len(periods) == len(timeline):
        return "In every period"
    return (
        f"In period {first}" if len(periods) == 1 else f"In {len(periods):,} periods from {first}"
    )
