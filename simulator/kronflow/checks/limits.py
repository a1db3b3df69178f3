"""Compare voltages, flows and reactive power with their limits, in one period or many."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from kronflow.checks.fleet import Found
from kronflow.grid.case import Case
from kronflow.grid.loading import overload
from kronflow.grid.network import Network
from kronflow.model.number_formats import told_apart
from kronflow.model.types import Complexes, Floats, Label
from kronflow.model.violation import Violation
from kronflow.model.wording import naming

LOADING_TOLERANCE = 1e-5
MVAR_TOLERANCE = 1e-3
VOLTAGE_TOLERANCE_PU = 1e-6
_ANGLE_TOLERANCE_DEGREE = 1e-4

_Finding = Iterator[tuple[int, Violation]]


@dataclass(frozen=True, eq=False)
class GridState:
    """A row for each period."""

    v: Complexes
    """By bus."""
    loading_percent: Floats
    p_mw: Floats
    q_mvar: Floats
    """By unit, then by the sending and the receiving end of each DC line."""

    def extremes(self) -> Floats:
        """The fields of `Extremes`, a row for each period."""
        vm_pu = np.abs(self.v)
        highest = np.fmax.reduce(self.loading_percent, axis=1, initial=np.nan)
        return np.column_stack([np.fmin.reduce(vm_pu, 1), np.fmax.reduce(vm_pu, 1), highest])


class ReactiveSources:
    """The units and the DC converters. Those that control the same voltage form a group."""

    def __init__(self, case: Case, network: Network, p_mw: Floats) -> None:
        sites, lines = network.sites, network.dc_lines
        self.names = [*case.fleet.labels, *lines.labels, *lines.labels]
        self.node = np.append(network.unit_node, lines.node)
        self.controls_voltage = np.append(sites.holds_voltage, np.ones(lines.node.size, dtype=bool))
        keys = np.where(self.controls_voltage, self.node, -1 - np.arange(len(self.node)))
        _, self.first, self.group = np.unique(keys, return_index=True, return_inverse=True)
        self._by_group = np.argsort(self.group, kind="stable")
        self._starts = np.flatnonzero(np.diff(self.group[self._by_group], prepend=-1))
        low, high = sites.q_range(p_mw)
        if case.opf:
            tied = ~np.isnan(sites.q_per_mw)
            low[:, tied] = high[:, tied] = (sites.q_per_mw * p_mw)[:, tied]
        self.low, self.high = (
            np.hstack([own, np.tile(of_lines.ravel(), (len(p_mw), 1))])
            for own, of_lines in ((low, lines.q_min_mvar), (high, lines.q_max_mvar))
        )

    def summed(self, values: Floats) -> Floats:
        """From a column for each source to one for each group."""
        return np.add.reduceat(values[:, self._by_group], self._starts, axis=1)

    def split(self, q_mvar: Floats) -> Floats:
        """Each group's total, shared so that all are within their limits if they can be.

        Each is at the same fraction of its range. An unlimited end counts as a very large one.
        """
        total, ends = self.summed(q_mvar), np.array([self.low, self.high])
        stated = np.where(np.isfinite(ends), np.abs(ends), 0).sum(axis=0)
        far = (np.abs(total) + self.summed(stated) + 1)[:, self.group]
        low, high = np.clip(ends, -1e3 * far, 1e3 * far)
        weight = np.where(self.summed(high - low)[:, self.group] > 0, high - low, 1.0)
        share = ((total - self.summed(low)) / self.summed(weight))[:, self.group]
        return np.where(np.bincount(self.group)[self.group] > 1, low + share * weight, q_mvar)


def violated_limits(
    case: Case, state: GridState, enforced: Collection[str], tolerance_mva: float = 0.0
) -> Found:
    """`enforced` are the kinds of limit that the method enforced."""
    network = case.require_network("the AC check")
    return [
        *_overloads(network, state.loading_percent, "branch" in enforced, tolerance_mva),
        *_voltages(network, np.abs(state.v), "voltage" in enforced),
        *_angles(network, state.v, "angle" in enforced),
        *_reactive(case, network, state, "reactive" in enforced),
    ]


def unsupplied_loads(network: Network) -> list[Violation]:
    return [
        Violation("unsupplied", name, 0.0, float(mw), float(mw), "MW", words, enforced=False)
        for name, mw in network.unsupplied_mw.items()
        for words in [f"{name} ({mw:.6g} MW) is not supplied: no slack reaches its bus"]
    ]


def _worst_first(excess: Floats, tolerance: Floats | float) -> Iterator[tuple[int, int]]:
    periods, places = np.nonzero(excess > tolerance)
    order = np.argsort(-excess[periods, places], kind="stable")
    return zip(periods[order].tolist(), places[order].tolist(), strict=True)


def _overloads(network: Network, loading: Floats, enforced: bool, tolerance_mva: float) -> _Finding:
    branches = network.branches
    allowed = branches.limit_percent * (1 + LOADING_TOLERANCE)
    allowed += 100 * tolerance_mva / branches.full_mva
    for t, k in _worst_first(loading / allowed, 1.0):
        yield t, overload(network, k, float(loading[t, k]), enforced=enforced)
    for t, k in _worst_first(loading * np.isnan(allowed), 100.0):
        label, percent = branches.label[k], float(loading[t, k])
        name = branches.describe(k, network.bus_labels)[0]
        shown = told_apart(percent, 100.0, ".4g")[0]
        words = f"{name} is loaded to {shown} %; max_loading_percent would make its rating a limit"
        yield t, Violation("rating", label, percent, 100.0, percent - 100, "%", words, False)


def off_voltage(bus: Label, vm_pu: float, limit: float, *, enforced: bool) -> Violation:
    beyond = "above" if vm_pu > limit else "below"
    shown, bound = told_apart(vm_pu, limit, ".4f")
    words = f"bus {bus} is at {shown} pu, {beyond} its limit of {bound}"
    return Violation("voltage", bus, vm_pu, limit, abs(vm_pu - limit), "pu", words, enforced)


def _voltages(network: Network, vm_pu: Floats, enforced: bool) -> _Finding:
    sites, low, high = network.sites, network.vm_min_pu.copy(), network.vm_max_pu.copy()
    fixed = sites.vm_min_pu == sites.vm_max_pu
    np.maximum.at(low, sites.bus[~fixed], sites.vm_min_pu[~fixed])
    np.minimum.at(high, sites.bus[~fixed], sites.vm_max_pu[~fixed])
    # Where the case itself fixes a voltage outside its limits, no dispatch can correct it.
    is_limit = enforced & ~np.isin(network.bus_node, network.unit_node[fixed])
    limits = np.clip(vm_pu, low, high)
    for t, bus in _worst_first(np.abs(vm_pu - limits), VOLTAGE_TOLERANCE_PU):
        label, value, limit = network.bus_labels[bus], float(vm_pu[t, bus]), float(limits[t, bus])
        yield t, off_voltage(label, value, limit, enforced=bool(is_limit[bus]))
    buses, set_pu = sites.bus[fixed], sites.vm_min_pu[fixed]
    for t, k in _worst_first(enforced * np.abs(vm_pu[:, buses] - set_pu), VOLTAGE_TOLERANCE_PU):
        label, value, limit = network.bus_labels[buses[k]], float(vm_pu[t, buses[k]]), set_pu[k]
        shown, bound = told_apart(value, float(limit), ".4f")
        words = f"bus {label} is at {shown} pu, off its fixed set-point of {bound}"
        yield t, Violation("voltage", label, value, float(limit), abs(value - limit), "pu", words)


def _angles(network: Network, v: Complexes, enforced: bool) -> _Finding:
    branches, limits_rad = network.branches, network.links.angle_limits_rad
    limited = np.flatnonzero(np.append(np.isfinite(limits_rad).any(axis=0), False)[branches.link])
    first, second = branches.bus[limited].T
    degrees = np.angle(v[:, first] * v[:, second].conj(), deg=True)
    limits = np.clip(degrees, *np.degrees(limits_rad[:, branches.link[limited]]))
    for t, k in _worst_first(np.abs(degrees - limits), _ANGLE_TOLERANCE_DEGREE):
        name, ends = branches.describe(limited[k], network.bus_labels)
        label, value, limit = branches.label[limited[k]], float(degrees[t, k]), float(limits[t, k])
        shown, bound = told_apart(value, limit, ".5g")
        words = f"{name} (bus {ends}) spans {shown} degrees, past its limit of {bound}"
        excess = abs(value - limit)
        yield t, Violation("angle", label, value, limit, excess, "degrees", words, enforced)


def _reactive(case: Case, network: Network, state: GridState, enforced: bool) -> _Finding:
    """Units that control one voltage are judged together, as their split of Q is arbitrary."""
    sources = ReactiveSources(case, network, state.p_mw)
    total, low, high = map(sources.summed, (state.q_mvar, sources.low, sources.high))
    first, limits = sources.first, np.clip(total, low, high)
    required, unexplained = np.full(len(first), enforced), np.zeros(total.shape, dtype=bool)
    if case.enforce_q_limits:
        references = network.unit_node[network.slack_units]
        required = sources.controls_voltage[first] & ~np.isin(sources.node[first], references)
        # A unit may be off its set-point only at the limit that explains it.
        bus = np.append(network.unit_bus, network.dc_lines.bus)[first]
        sag_pu = required * (network.vm_set_pu[sources.node[first]] - np.abs(state.v[:, bus]))
        must_be_at = np.where(sag_pu > 0, high, low)
        unexplained = np.abs(sag_pu) > VOLTAGE_TOLERANCE_PU
        unexplained &= np.abs(total - must_be_at) > MVAR_TOLERANCE
        limits = np.where(unexplained, must_be_at, limits)
    members: dict[int, list[int | str]] = {}
    for t, k in _worst_first(np.abs(total - limits), MVAR_TOLERANCE):
        if k not in members:
            members[k] = [sources.names[source] for source in np.flatnonzero(sources.group == k)]
        names, value, limit = members[k], total.item(t, k), limits.item(t, k)
        who = naming(names, "[unit|units] {} [gives|give]")
        beyond = "above the limit" if value > limit else "below the limit"
        if unexplained[t, k]:
            beyond = "off the voltage set-point yet not at the limit"
        shown, bound = told_apart(value, limit, ".5g")
        words = f"{who} {shown} Mvar, {beyond} of {bound}"
        excess, is_enforced = abs(value - limit), bool(required[k])
        yield t, Violation("reactive", names[0], value, limit, excess, "Mvar", words, is_enforced)
