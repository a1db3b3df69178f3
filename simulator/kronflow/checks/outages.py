"""Set the state after each outage against its limits, and let pandapower confirm some."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kronflow.checks.ac import BALANCE_TOLERANCE_MW, check_ac
from kronflow.checks.limits import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU, GridState, off_voltage
from kronflow.grid.case import Case
from kronflow.grid.contingency.after import HeldDispatch
from kronflow.grid.contingency.events import Outage, emergency_percent, island_links
from kronflow.grid.contingency.screen import Flows, Solver, screen
from kronflow.grid.loading import branch_powers, measure_per_percent, overload
from kronflow.grid.operating_point import OperatingPoint
from kronflow.grid.outages import take_out
from kronflow.model.errors import ConvergenceError, Diagnosis
from kronflow.model.progress import Progress
from kronflow.model.security import OutageViolation
from kronflow.model.types import Floats, Ints
from kronflow.model.violation import Violation

_AGREEMENT = 1e-6
"""With pandapower: in pu of voltage, and ten times as much of a rating."""


@dataclass(frozen=True, eq=False)
class Finding:
    """After one outage that has a power flow."""

    outage: Outage
    max_loading_percent: float
    """Of the normal rating."""
    worst_branch: int
    worst_share: float
    """The branch that is nearest to its emergency limit, and its flow over that limit."""
    min_vm_pu: float
    max_vm_pu: float
    branches: Ints
    loadings_percent: Floats
    buses: Ints
    vm_pu: Floats
    """These four are of what is beyond its limit."""
    lacking_mw: float
    """Of a lost unit's output, what the others had no room for."""


class OutageCheck:
    """A dispatch with the limits that apply after an outage."""

    def __init__(
        self,
        case: Case,
        point: OperatingPoint,
        emergency: float | None,
        solver: Solver | None = None,
        forgiven_mva: float = 0.0,
    ) -> None:
        self.case, self.solver = case, solver
        self.network = network = case.require_network("an outage").at_set_points(point)
        self.held = HeldDispatch(network, case.fleet.ramp_window(), point.p_mw, point.v)
        branches, stated = network.branches, emergency_percent(network, emergency)
        self.is_limit = ~np.isnan(stated)
        """Elsewhere a rating is only reported, as in the intact network."""
        self.limits_percent = np.where(self.is_limit, stated, 100.0 * (emergency or 1.0))
        self._allowed = self.limits_percent * (1 + LOADING_TOLERANCE)
        self._allowed += np.nan_to_num(100 * forgiven_mva / branches.full_mva)
        self.loading_before = np.nan_to_num(branch_powers(network, point.v)[1])
        self.vm_before = np.abs(point.v[network.bus_node])
        self._island_of_branch = island_links(network)[0][branches.link]
        self._per_percent = measure_per_percent(network)
        self._rated = bool(np.isfinite(branches.full_mva).any())

    def findings(
        self, outages: Sequence[Outage], progress: Callable[[Progress], None] | None = None
    ) -> dict[Outage, Finding | None]:
        """In the given order, for each that splits nothing; None where it has no power flow."""
        found: dict[Outage, Finding | None] = {o: None for o in outages if o.cut_off is None}
        done = 0
        for flows in screen(self.held, outages, self.solver):
            found |= {finding.outage: finding for finding in self._judged(flows)}
            done += len(flows.outages)
            if progress:
                progress(Progress("screening outages", done, len(found)))
        return found

    def _by_branch_and_bus(self, flows: Flows) -> tuple[Floats, Floats]:
        """A row for each outage. The other islands stay as they were."""
        network, number = self.network, flows.outages[0].island
        elsewhere = self.loading_before * (self._island_of_branch != number)
        vm_pu = np.tile(np.abs(self.held.v), (len(flows.outages), 1))
        vm_pu[:, network.islands[number].nodes] = np.abs(flows.v.T)
        return np.add(flows.loading_percent.T, elsewhere, order="C"), vm_pu[:, network.bus_node]

    def _judged(self, flows: Flows) -> Iterable[Finding]:
        loadings, vm_pu = self._by_branch_and_bus(flows)
        shares, over = loadings / self.limits_percent, loadings > self._allowed
        off = self.voltage_excess(vm_pu, slice(None)) > VOLTAGE_TOLERANCE_PU
        highest = loadings.max(axis=1, initial=0) if self._rated else np.full(len(vm_pu), np.nan)
        extremes = np.fmin.reduce(vm_pu, axis=1), np.fmax.reduce(vm_pu, axis=1)
        for k in np.flatnonzero(flows.solved).tolist():
            outage, branches, buses = flows.outages[k], over[k].nonzero()[0], off[k].nonzero()[0]
            worst = int(shares[k].argmax()) if self._rated else -1
            yield Finding(
                outage,
                float(highest[k]),
                worst,
                float(shares[k, worst]) if self._rated else 0.0,
                float(extremes[0][k]),
                float(extremes[1][k]),
                branches,
                loadings[k, branches],
                buses,
                vm_pu[k, buses],
                self._lacking_mw(outage),
            )

    def _lacking_mw(self, outage: Outage) -> float:
        lacking_mw = self.held.outputs_after(outage)[1] if outage.kind == "unit" else 0.0
        return lacking_mw if abs(lacking_mw) > BALANCE_TOLERANCE_MW else 0.0

    def voltage_excess(self, vm_pu: Floats, buses: Ints | slice) -> Floats:
        network = self.network
        return np.maximum(network.vm_min_pu[buses] - vm_pu, vm_pu - network.vm_max_pu[buses])

    def caused(self, finding: Finding) -> tuple[np.ndarray, np.ndarray]:
        """For its branches and its buses: whether each was within that limit before."""
        branches, buses = finding.branches, finding.buses
        before, limits = self.vm_before[buses], self.network.vm_max_pu[buses]
        was_off = self.voltage_excess(before, buses) > VOLTAGE_TOLERANCE_PU
        was_off &= (before > limits) == (finding.vm_pu > limits)
        return self.loading_before[branches] <= self._allowed[branches], ~was_off

    def name(self, outage: Outage) -> str:
        if outage.kind == "unit":
            return f"unit {outage.label}"
        return self.network.branches.describe(outage.position, self.network.bus_labels)[0]

    def violations(self, finding: Finding) -> list[OutageViolation]:
        """Overloads, then voltages, each the worst first; and a lack of headroom."""
        found, outage = [], finding.outage
        new_branches, new_buses = self.caused(finding)
        for k in np.argsort(-finding.loadings_percent / self.limits_percent[finding.branches]):
            branch, percent = int(finding.branches[k]), float(finding.loadings_percent[k])
            found.append(self._overload(outage, branch, percent, bool(new_branches[k])))
        for k in np.argsort(-self.voltage_excess(finding.vm_pu, finding.buses)):
            bus, vm_pu = int(finding.buses[k]), float(finding.vm_pu[k])
            found.append(self.voltage(outage, bus, vm_pu, bool(new_buses[k])))
        if mw := abs(finding.lacking_mw):
            words = f"the other units lack {mw:.6g} MW of headroom, which the slack takes up"
            lack = Violation("balance", None, mw, 0.0, mw, "MW", words)
            found.append(_after(outage, lack, 0.0, True))
        return found

    def _overload(self, outage: Outage, branch: int, percent: float, new: bool) -> OutageViolation:
        held, limits = bool(self.is_limit[branch]), self.limits_percent
        word, kind = ("limit", "branch") if held else ("rating", "rating")
        found = overload(
            self.network, branch, percent, enforced=held, limits_percent=limits, of=word
        )
        before = float(self.loading_before[branch] * self._per_percent[branch])
        return _after(outage, replace(found, kind=kind), before, new)

    def voltage(self, outage: Outage, bus: int, vm_pu: float, new: bool) -> OutageViolation:
        network = self.network
        limits = network.vm_max_pu if vm_pu > network.vm_max_pu[bus] else network.vm_min_pu
        found = off_voltage(network.bus_labels[bus], vm_pu, float(limits[bus]), enforced=False)
        return _after(outage, found, float(self.vm_before[bus]), new)

    def confirm(self, outages: Sequence[Outage]) -> None:
        """Raise unless `runpp`, with each of these out of service, finds what the screen does."""
        for flows in screen(self.held, outages, self.solver):
            loadings, vm_pu = self._by_branch_and_bus(flows)
            for k, outage in enumerate(flows.outages):
                state = self._by_pandapower(outage, flows, k)
                theirs = np.nan_to_num(state.loading_percent[0])
                off_percent = (np.abs(theirs - loadings[k]) / np.maximum(theirs / 100, 1)).max(
                    initial=0
                )
                off_pu = np.nanmax(np.abs(np.abs(state.v[0]) - vm_pu[k]))
                if not (off_percent <= 1e3 * _AGREEMENT and off_pu <= _AGREEMENT):
                    raise ConvergenceError(
                        f"After the loss of {self.name(outage)}, pandapower finds another power "
                        f"flow: voltages differ by up to {off_pu:.2g} pu, and loadings by "
                        f"{off_percent:.2g} %. The answer is withheld.",
                        elements=[outage.label],
                        diagnosis=Diagnosis("power_flow"),
                    )

    def _by_pandapower(self, outage: Outage, flows: Flows, lane: int) -> GridState:
        case, gone = self.case, [outage.position]
        units, branches = (gone, []) if outage.kind == "unit" else ([], gone)
        left = take_out(self.network, case.fleet, units, branches)
        v = self.held.v.copy()
        v[self.network.islands[outage.island].nodes] = flows.v[:, lane]
        v = left.network.by_node([v[island.nodes] for island in left.network.islands])
        point = OperatingPoint(self.held.outputs_after(outage)[0][left.supplied], v)
        after = replace(case, fleet=case.fleet.take(left.supplied), network=left.network)
        try:
            return check_ac(after, point, held=()).state
        except ConvergenceError as error:
            raise error.within(f"After the loss of {self.name(outage)}") from None


def _after(outage: Outage, broken: Violation, before: float, caused: bool) -> OutageViolation:
    return OutageViolation(**vars(broken), outage=outage.label, before=before, caused=caused)
