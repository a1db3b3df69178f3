"""What the studies of outages share: which are meant, and the verdict on a dispatch."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from kronflow.changes.labels import ElementFinder, Kind
from kronflow.checks.outages import Finding, OutageCheck
from kronflow.grid.case import Case
from kronflow.grid.contingency.events import Outage, branch_outages, unit_outages
from kronflow.grid.island import Island
from kronflow.grid.operating_point import OperatingPoint
from kronflow.grid.power_flow import Flow
from kronflow.model.check import Check
from kronflow.model.errors import ConvergenceError, Fault, InputError, name_some
from kronflow.model.options import StudyOptions
from kronflow.model.security import OutageViolation
from kronflow.model.types import Complexes, Floats
from kronflow.model.violation import Violation
from kronflow.model.wording import Note
from kronflow.network.reactive import flow_within_reactive_limits
from kronflow.network.state import Iterate

Findings = dict[Outage, Finding | None]
CONFIRMED = 3
"""How many of the worst outages pandapower solves again."""


def chosen_outages(case: Case, names: Sequence[str], flag: str) -> list[Outage]:
    """A label is a branch's if any has it, and else a unit's. "unit 3" is always the unit."""
    network, labels = case.require_network(flag), case.fleet.labels
    finder = ElementFinder(case)
    kinds: list[Kind] = ["branch", "unit"]
    live = branch_outages(network)
    by_branch = {branch: outage for outage in live for branch in outage.branches}
    units = unit_outages(network, labels)
    groups = {"branches": live, "units": units, "all": live + units}
    chosen, faults = [], []
    for name in names:
        kind, position = finder.find(name, kinds) or (None, None)
        branch, unit = (position if kind == wanted else None for wanted in kinds)
        if name in groups:
            chosen += groups[name]
        elif branch in by_branch:
            chosen.append(by_branch[branch])
        elif branch in network.branches_out:  # A scenario has taken it out already.
            continue
        elif branch is not None:
            problem = f"{flag}: branch '{name}' carries nothing as it is. Leave it out."
            faults.append(Fault(problem, element=name))
        elif unit is not None:
            chosen.append(units[unit])
        else:
            cure = finder.cure_for(name, kinds, "branches")
            problem = f"{flag}: {case.name} has no branch or unit '{name}'. {cure}"
            faults.append(Fault(problem, element=name))
    if faults:
        raise InputError.from_faults(faults)
    return list(dict.fromkeys(chosen))


def secured_outages(case: Case, options: StudyOptions) -> list[Outage]:
    """Those of `--secure`, or the reason that the options do not go together."""
    if not options.secure:
        flag = "--drop-unsecurable" if options.drop_unsecurable else "--emergency"
        raise InputError(f"{flag} has no meaning alone. Add --secure branches, or drop it.")
    outages = chosen_outages(case, options.secure, "--secure")
    if not case.line_limits:
        raise InputError("--secure holds line limits, and --no-line-limits lifts them. Drop one.")
    if units := [outage.label for outage in outages if outage.kind == "unit"]:
        raise InputError(
            f"--secure takes the outages of branches, not of units ({name_some(units)}). "
            "The contingencies study screens those.",
            elements=units,
        )
    return outages


def outage_check(
    case: Case, point: OperatingPoint, emergency: float | None, forgiven_mva: float = 0.0
) -> OutageCheck:
    solver = _within_reactive_limits if case.enforce_q_limits else None
    return OutageCheck(case, point, emergency, solver, forgiven_mva)


def _within_reactive_limits(island: Island, p_mw: Floats, start: Flow) -> Complexes | None:
    flow = island.flow(p_mw, Flow.guess(island.equations, start.v, start.share))
    if flow is None:
        return None
    try:
        return flow_within_reactive_limits(
            island, Iterate(p_mw, flow, 0.0, np.zeros(0))
        ).point.flow.v
    except ConvergenceError:
        return None


def nearest_to_limits(findings: Findings, but: Collection[Outage] = ()) -> list[Outage]:
    solved = [found for outage, found in findings.items() if found and outage not in but]
    return [found.outage for found in sorted(solved, key=lambda f: -f.worst_share)[:CONFIRMED]]


def with_outages(
    check: Check, judge: OutageCheck, findings: Findings, dropped: Collection[Outage] = ()
) -> tuple[Check, Note]:
    """The verdict with what outages break, and a note on the voltages, which are not held.

    Each outage adds its worst overload, and each bus its worst voltage that an outage causes.
    """
    found: list[Violation] = []
    by_bus: dict[int, tuple[float, Outage, float]] = {}

    def after(outage: Outage, broken: OutageViolation, kind: str, held: bool) -> Violation:
        words = f"after the loss of {judge.name(outage)}, {broken.message}"
        return replace(broken, kind=kind, message=words, enforced=held and outage not in dropped)

    for outage, finding in findings.items():
        if finding is None:
            found.append(after(outage, no_flow(outage), "outage", True))
            continue
        only_branches = replace(finding, buses=finding.buses[:0], vm_pu=finding.vm_pu[:0])
        if len(finding.branches):
            worst = max(judge.violations(only_branches), key=lambda broken: broken.enforced)
            found.append(after(outage, worst, "outage", worst.enforced))
        if outage not in dropped and (new := judge.caused(finding)[1]).any():
            buses, vm_pu = finding.buses[new], finding.vm_pu[new]
            excess = judge.voltage_excess(vm_pu, buses)
            for bus, by, value in zip(buses.tolist(), excess.tolist(), vm_pu.tolist(), strict=True):
                if bus not in by_bus or by > by_bus[bus][0]:
                    by_bus[bus] = by, outage, value
    found.sort(key=lambda broken: -np.nan_to_num(broken.excess / broken.limit, nan=np.inf))
    for bus, (_, outage, value) in sorted(by_bus.items(), key=lambda item: -item[1][0]):
        found.append(
            after(outage, judge.voltage(outage, bus, value, True), "outage_voltage", False)
        )
    low, high = voltage_range(findings, dropped)
    words = "voltages after an outage are not held"
    words += f"; they range from {low:.4f} to {high:.4f} pu." if low <= high else "."
    changed = replace(
        check,
        violations=(*check.violations, *found),
        by=f"{check.by}, and each outage; voltages after one are not held",
    )
    return changed, Note("outage_voltages", words)


def no_flow(outage: Outage) -> OutageViolation:
    return OutageViolation(
        *("outage", None, np.nan, np.nan, np.nan, "MVA", "no AC power flow is found"),
        outage=outage.label,
        before=np.nan,
        caused=True,
    )


def voltage_range(findings: Findings, but: Collection[Outage]) -> tuple[float, float]:
    solved = [found for outage, found in findings.items() if found and outage not in but]
    return (
        min((found.min_vm_pu for found in solved), default=np.nan),
        max((found.max_vm_pu for found in solved), default=np.nan),
    )


def audit_outages(
    case: Case, point: OperatingPoint, check: Check, options: StudyOptions, forgiven_mva: float
) -> tuple[Check, tuple[Note, ...]]:
    """`audit --secure`: the verdict on the intact network, extended to the outages."""
    outages = secured_outages(case, options)
    judge = outage_check(case, point, options.emergency, forgiven_mva)
    findings = judge.findings(outages, options.progress)
    judge.confirm(nearest_to_limits(findings))
    check, voltages = with_outages(check, judge, findings)
    words = f"{len(findings):,} outages were screened."
    if split := [outage.label for outage in outages if outage not in findings]:
        words += f" Not tested, as they split the network: {name_some(split)}."
    return check, (Note("outages", words), voltages)
