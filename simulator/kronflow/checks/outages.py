"""Compare the state after each outage with its limits, and have pandapower confirm it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import tee

import numpy as np

from kronflow.checks.ac import BALANCE_TOLERANCE_MW
from kronflow.checks.limits import (
    LOADING_TOLERANCE,
    MVAR_TOLERANCE,
    VOLTAGE_TOLERANCE_PU,
    off_voltage,
)
from kronflow.grid.case import Case
from kronflow.grid.contingency.after import BaseCase, OutageModel, PostContingency
from kronflow.grid.contingency.events import Outage, emergency_percent
from kronflow.grid.contingency.screen import Flows, screen
from kronflow.grid.loading import branch_powers, measure_per_percent, overload
from kronflow.grid.operating_point import OperatingPoint
from kronflow.grid.pandapower.contingency import OutageNet, state_after
from kronflow.grid.pandapower.solved import run_pandapower
from kronflow.model.errors import ConvergenceError, Diagnosis
from kronflow.model.number_formats import told_apart
from kronflow.model.options import StudyOptions
from kronflow.model.progress import Progress
from kronflow.model.security import OutageViolation
from kronflow.model.types import Bools, Complexes, Floats, Ints
from kronflow.model.violation import Violation
from kronflow.model.wording import naming

_AGREEMENT_PU, _AGREEMENT_PERCENT = 1e-6, 1e-3
"""How closely pandapower must find the same voltages and loadings."""


@dataclass(frozen=True, eq=False, slots=True)
class Finding:
    """After one outage that has a power flow. It covers all that is still supplied."""

    outage: Outage
    max_loading_percent: float
    """Of the normal rating."""
    worst_branch: int
    worst_ratio: float
    """The branch that is nearest to its emergency limit, and its flow over that limit."""
    min_vm_pu: float
    max_vm_pu: float
    branches: Ints
    loadings_percent: Floats
    buses: Ints
    vm_pu: Floats
    """These four are of what is beyond its limit."""
    shortfall_mw: float
    """Of the power that is lost, what the other generators have no headroom for."""


Findings = dict[Outage, Finding | None]
"""None where an outage has no power flow."""


class OutageCheck:
    """A dispatch, with the limits that apply after an outage."""

    def __init__(
        self,
        case: Case,
        point: OperatingPoint,
        options: StudyOptions,
        model: OutageModel | None = None,
        tolerance_mva: float = 0.0,
    ) -> None:
        self.case = case
        self.network = network = case.require_network("an outage").at_set_points(point)
        self.base = BaseCase(network, case.fleet.ramp_window(), point.p_mw, point.v, model)
        branches, stated = network.branches, emergency_percent(network, options.emergency)
        self.is_limit = ~np.isnan(stated)
        """Elsewhere a rating is only reported, as in the base case."""
        self.limits_percent = np.where(self.is_limit, stated, 100.0 * (options.emergency or 1.0))
        self._allowed = self.limits_percent * (1 + LOADING_TOLERANCE)
        self._allowed += np.nan_to_num(100 * tolerance_mva / branches.full_mva)
        self.emergency_vm = options.emergency_vm
        self.vm_min_pu, self.vm_max_pu = network.vm_min_pu, network.vm_max_pu
        if self.emergency_vm is not None:
            self.vm_min_pu, self.vm_max_pu = np.outer(self.emergency_vm, network.bus_node * 0 + 1)
        self.loading_before = np.nan_to_num(branch_powers(network, point.v)[1])
        self.vm_before = np.abs(point.v[network.bus_node])
        self._rated = bool(np.isfinite(branches.full_mva).any())

    def _screen(self, outages: Sequence[Outage]) -> Iterator[Flows]:
        return screen(self.base, outages, enforce_q_limits=self.case.enforce_q_limits)

    def findings(
        self, outages: Sequence[Outage], progress: Callable[[Progress], None] | None = None
    ) -> Findings:
        """In the given order."""
        found: Findings = dict.fromkeys(outages)
        done = 0
        for flows in self._screen(outages):
            found.update((finding.outage, finding) for finding in self._judged(flows))
            done += len(flows.cases)
            if progress:
                progress(Progress("screening outages", done, len(found)))
        return found

    def _vm_by_bus(self, flows: Flows) -> Floats:
        """A row for each outage; NaN where a bus is not supplied."""
        vm_pu = np.full((len(flows.cases), self.network.size + 1), np.nan)
        vm_pu[:, :-1] = np.abs(flows.v.T)
        return vm_pu[:, self.network.bus_node]

    def _judged(self, flows: Flows) -> Iterable[Finding]:
        loadings, vm_pu = np.ascontiguousarray(flows.loading_percent.T), self._vm_by_bus(flows)
        ratios, over = loadings / self.limits_percent, loadings > self._allowed
        off = self.voltage_excess(vm_pu, slice(None)) > VOLTAGE_TOLERANCE_PU
        highest = loadings.max(axis=1, initial=0) if self._rated else np.full(len(vm_pu), np.nan)
        extremes = np.fmin.reduce(vm_pu, axis=1), np.fmax.reduce(vm_pu, axis=1)
        for k in np.flatnonzero(flows.solved).tolist():
            case, branches, buses = flows.cases[k], over[k].nonzero()[0], off[k].nonzero()[0]
            worst = int(ratios[k].argmax()) if highest[k] > 0 else -1
            yield Finding(
                case.outage,
                float(highest[k]),
                worst,
                float(ratios[k, worst]) if worst >= 0 else 0.0,
                float(extremes[0][k]),
                float(extremes[1][k]),
                branches,
                loadings[k, branches],
                buses,
                vm_pu[k, buses],
                _shortfall_mw(case, flows.v[:, k]),
            )

    def voltage_excess(self, vm_pu: Floats, buses: Ints | slice) -> Floats:
        return np.maximum(self.vm_min_pu[buses] - vm_pu, vm_pu - self.vm_max_pu[buses])

    def caused(self, finding: Finding) -> tuple[Bools, Bools]:
        """For its branches and its buses: whether each was within that limit before."""
        branches, buses = finding.branches, finding.buses
        before, limits = self.vm_before[buses], self.vm_max_pu[buses]
        was_off = self.voltage_excess(before, buses) > VOLTAGE_TOLERANCE_PU
        was_off &= (before > limits) == (finding.vm_pu > limits)
        return self.loading_before[branches] <= self._allowed[branches], ~was_off

    def name(self, outage: Outage) -> str:
        return outage.name(self.network)

    def violations(self, finding: Finding) -> list[OutageViolation]:
        return [*self.overloads(finding), *self.voltages(finding), *self.shortfall(finding)]

    def overloads(self, finding: Finding) -> Iterator[OutageViolation]:
        """The worst first."""
        network, outage, caused = self.network, finding.outage, self.caused(finding)[0]
        per_percent = measure_per_percent(network)
        for k in np.argsort(-finding.loadings_percent / self.limits_percent[finding.branches]):
            branch, rated = int(finding.branches[k]), network
            if (share := outage.share_left(branch)) < 1:
                full_mva = share * network.branches.full_mva
                rated = replace(network, branches=replace(network.branches, full_mva=full_mva))
            enforced = bool(self.is_limit[branch])
            found = overload(
                rated,
                branch,
                float(finding.loadings_percent[k]),
                enforced=enforced,
                limits_percent=self.limits_percent,
                of="limit" if enforced else "rating",
            )
            found = replace(found, kind="branch" if enforced else "rating")
            before = float(self.loading_before[branch] * per_percent[branch])
            yield _after(outage, found, before, bool(caused[k]))

    def voltages(self, finding: Finding) -> Iterator[OutageViolation]:
        """The worst first."""
        caused = self.caused(finding)[1]
        for k in np.argsort(-self.voltage_excess(finding.vm_pu, finding.buses)):
            bus, vm_pu = int(finding.buses[k]), float(finding.vm_pu[k])
            yield self.voltage(finding.outage, bus, vm_pu, bool(caused[k]))

    def voltage(self, outage: Outage, bus: int, vm_pu: float, caused: bool) -> OutageViolation:
        limit = float((self.vm_max_pu if vm_pu > self.vm_max_pu[bus] else self.vm_min_pu)[bus])
        label, enforced = self.network.bus_labels[bus], self.emergency_vm is not None
        found = off_voltage(label, vm_pu, limit, enforced=enforced)
        return _after(outage, found, float(self.vm_before[bus]), caused)

    def shortfall(self, finding: Finding) -> Iterator[OutageViolation]:
        if mw := abs(finding.shortfall_mw):
            words = f"the other units lack {mw:.6g} MW of headroom, which the slack takes up"
            found = Violation("balance", None, mw, 0.0, mw, "MW", words)
            yield _after(finding.outage, found, 0.0, True)

    def reactive_violations(self, outages: Sequence[Outage]) -> list[tuple[Outage, Violation]]:
        """For each bus whose generators an outage takes beyond their limits, the worst outage."""
        by_unit = self.network.sites.q_range(self.base.p_mw)
        worst: dict[int, tuple[float, Outage, float, float]] = {}
        for flows in self._screen(outages):
            for k in np.flatnonzero(flows.solved).tolist():
                case = flows.cases[k]
                q_mvar = case.controller_mvar(np.nan_to_num(flows.v[:, k], nan=1.0))
                limits = np.clip(q_mvar, *case.reactive_range(by_unit))
                excess = np.abs(q_mvar - limits)
                for node in np.flatnonzero(excess > MVAR_TOLERANCE).tolist():
                    if node not in worst or excess[node] > worst[node][0]:
                        worst[node] = excess[node], case.outage, q_mvar[node], limits[node]
        ranked = sorted(worst.items(), key=lambda item: -item[1][0])
        return [
            (outage, self._reactive(node, outage, q, at)) for node, (_, outage, q, at) in ranked
        ]

    def _reactive(self, node: int, outage: Outage, q_mvar: float, limit: float) -> OutageViolation:
        network, lines = self.network, self.network.dc_lines
        names = self.case.fleet.names(network.sites.holds_voltage & (network.unit_node == node))
        names += lines.labels[(lines.node == node).any(axis=0)].tolist()
        who = naming(names, "[unit|units] {} [gives|give]")
        side = "above its reactive limit" if q_mvar > limit else "below its reactive limit"
        shown, bound = told_apart(q_mvar, limit, ".5g")
        words = f"{who} {shown} Mvar, {abs(q_mvar - limit):.4g} {side} of {bound}"
        amounts = float(q_mvar), float(limit), float(abs(q_mvar - limit))
        before = (self.base.injections - self.base.equations.schedule)[node].imag
        found = Violation("reactive", names[0], *amounts, "Mvar", words, enforced=False)
        return _after(outage, found, float(before), True)

    def confirm(
        self, outages: Sequence[Outage], progress: Callable[[Progress], None] | None = None
    ) -> list[Outage]:
        """Raise unless `runpp`, with each of these out of service, finds what the screening does.

        Returns those that were compared: all that leave a power flow to compare.
        """
        net, confirmed = OutageNet(self.base, self.case.enforce_q_limits), set[Outage]()
        to_run, to_compare = tee(self._screened(outages))
        solved = run_pandapower(net.flow_after(case, v) for case, v, _ in to_run)
        for (case, _, ours), results in zip(to_compare, solved, strict=True):
            theirs = None if results is None else state_after(case.outage, results)
            self._require_same(case.outage, ours, theirs)
            confirmed.add(case.outage)
            if progress:
                progress(Progress("checking outages", len(confirmed), len(outages)))
        return [outage for outage in outages if outage in confirmed]

    def _screened(
        self, outages: Sequence[Outage]
    ) -> Iterator[tuple[PostContingency, Complexes, tuple[Floats, Floats]]]:
        """Each that leaves a power flow, with its voltages by node, and as `state_after`."""
        for flows in self._screen(outages):
            vm_pu = self._vm_by_bus(flows)
            for k, case in enumerate(flows.cases):
                if flows.solved[k] and case.energised.any():
                    yield case, flows.v[:, k].copy(), (vm_pu[k], flows.loading_percent[:, k].copy())

    def _require_same(
        self, outage: Outage, ours: tuple[Floats, Floats], theirs: tuple[Floats, Floats] | None
    ) -> None:
        problem = "pandapower's power flow does not converge"
        if theirs is not None:
            off_pu = np.abs(np.nan_to_num(theirs[0]) - np.nan_to_num(ours[0])).max()
            off_percent = np.abs(theirs[1] - ours[1]) / np.maximum(theirs[1] / 100, 1)
            if off_pu <= _AGREEMENT_PU and off_percent.max(initial=0) <= _AGREEMENT_PERCENT:
                return
            problem = (
                f"pandapower finds another power flow: voltages differ by up to {off_pu:.2g} pu, "
                f"and loadings by {off_percent.max(initial=0):.2g} %"
            )
        raise ConvergenceError(
            f"After the loss of {self.name(outage)}, {problem}. The answer is withheld.",
            elements=[outage.label],
            diagnosis=Diagnosis("power_flow"),
        )


def _shortfall_mw(case: PostContingency, v: Complexes) -> float:
    if not case.separation.units_by_part:
        return 0.0
    shortfall_mw = case.shortfall_mw(np.nan_to_num(v, nan=1.0))
    return shortfall_mw if abs(shortfall_mw) > BALANCE_TOLERANCE_MW else 0.0


def _after(outage: Outage, violation: Violation, before: float, caused: bool) -> OutageViolation:
    return OutageViolation(**vars(violation), outage=outage.label, before=before, caused=caused)
