"""The verdict on N-1 security: what the outages violate, and which of them it covers."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from kronflow.checks.outages import Finding, Findings, OutageCheck
from kronflow.grid.contingency.events import Outage
from kronflow.model.check import Check
from kronflow.model.errors import name_some
from kronflow.model.options import StudyOptions
from kronflow.model.security import OutageViolation
from kronflow.model.violation import Violation
from kronflow.model.wording import Note

WORST_CONFIRMED = 3
"""`runpp` always solves at least so many of the worst outages."""
_MOST_RUNPP_WORK = 400_000
_RUNPP_OVERHEAD_BUSES = 1_000
"""`runpp` solves every outage if their number times (the buses + its overhead) is within the
first figure. That takes seconds, and unlike a clock it gives the same verdict on every machine."""


@dataclass(frozen=True, eq=False)
class SecurityVerdict:
    check: Check
    """That of the base case, extended to the outages."""
    notes: tuple[Note, ...]
    findings: Findings
    secured: list[Outage]
    splits: list[Outage]
    confirmed: list[Outage]
    vm_range_pu: tuple[float, float]
    """After the secured outages."""


def check_security(
    check: Check,
    judge: OutageCheck,
    outages: Sequence[Outage],
    options: StudyOptions,
    *,
    binding: Collection[Outage] = (),
    dropped: Collection[Outage] = (),
) -> SecurityVerdict:
    """Every outage is screened. All but the splits and the `dropped` must be within limits."""
    findings = judge.findings(outages, options.progress)
    splits = [outage for outage in outages if judge.base.is_split(outage)]
    left_out = {*splits, *dropped}
    secured = [outage for outage in outages if outage not in left_out]
    solved = [finding for outage in secured if (finding := findings[outage])]
    work = len(outages) * (len(judge.network.bus_labels) + _RUNPP_OVERHEAD_BUSES)
    checks_all = options.full_check or work <= _MOST_RUNPP_WORK
    to_confirm = outages if checks_all else [*dict.fromkeys([*binding, *_worst(judge, solved)])]
    confirmed = judge.confirm(to_confirm, options.progress)

    violations = sorted(_of_outages(judge, findings, left_out), key=_severity)
    if judge.emergency_vm is None:
        violations += _voltages_by_bus(judge, solved)
    else:
        violations += [
            _named(judge, outage, found, "outage_reactive", enforced=False)
            for outage, found in judge.reactive_violations(secured)
        ]
    vm_range_pu = (
        min((finding.min_vm_pu for finding in solved), default=np.nan),
        max((finding.max_vm_pu for finding in solved), default=np.nan),
    )
    by = f"{check.by} of the base case and "
    by += "every outage" if checks_all else f"{len(confirmed):,} outages, and screening of the rest"
    if judge.emergency_vm is None:
        by += " (voltages after an outage are not enforced)"
    check = replace(
        check,
        violations=(*check.violations, *violations),
        by=by,
        scope=_scope(judge, len(secured), len(outages)),
    )
    notes = [_voltage_note(judge, vm_range_pu), *_split_notes(judge, splits, findings)]
    if not checks_all:
        words = (
            f"The check with pandapower has solved {len(confirmed):,} of the {len(outages):,} "
            "outages. The others were solved by kronflow's own screening, which the optimiser "
            "also uses; --full-check has pandapower solve them all."
        )
        notes.append(Note("outages_sampled", words))
    return SecurityVerdict(check, tuple(notes), findings, secured, splits, confirmed, vm_range_pu)


def no_flow(outage: Outage) -> OutageViolation:
    return OutageViolation(
        *("outage", None, np.nan, np.nan, np.nan, "MVA", "no AC power flow is found"),
        outage=outage.label,
        before=np.nan,
        caused=True,
    )


def _worst(judge: OutageCheck, solved: list[Finding]) -> list[Outage]:
    """Those nearest to a rating, and the two with the most extreme voltages if those count."""
    worst = sorted(solved, key=lambda finding: -finding.worst_ratio)[:WORST_CONFIRMED]
    if judge.emergency_vm is not None and solved:
        worst += [min(solved, key=lambda f: f.min_vm_pu), max(solved, key=lambda f: f.max_vm_pu)]
    return [finding.outage for finding in worst]


def _named(
    judge: OutageCheck, outage: Outage, found: Violation, kind: str, *, enforced: bool
) -> Violation:
    aside = ", which splits the network" * judge.base.is_split(outage)
    words = f"after the loss of {judge.name(outage)}{aside}, {found.message}"
    return replace(found, kind=kind, message=words, enforced=enforced)


def _of_outages(
    judge: OutageCheck, findings: Findings, left_out: Collection[Outage]
) -> Iterator[Violation]:
    """Each outage's worst overload, and its worst voltage if there is an emergency range."""
    for outage, finding in findings.items():
        claimed = outage not in left_out
        if finding is None:
            yield _named(judge, outage, no_flow(outage), "outage", enforced=claimed)
            continue
        if len(finding.branches):
            has_limit = judge.is_limit[finding.branches].any()
            worst = next(v for v in judge.overloads(finding) if v.enforced or not has_limit)
            yield _named(judge, outage, worst, "outage", enforced=claimed and worst.enforced)
        if judge.emergency_vm is not None:
            for worst in islice(judge.voltages(finding), 1):
                yield _named(judge, outage, worst, "outage_voltage", enforced=claimed)
        if claimed:
            for shortfall in judge.shortfall(finding):
                yield _named(judge, outage, shortfall, "outage", enforced=False)


def _severity(found: Violation) -> tuple[bool, float]:
    ratio = found.excess / found.limit if found.limit > 0 else np.inf
    return found.kind != "outage", -ratio


def _voltages_by_bus(judge: OutageCheck, solved: list[Finding]) -> list[Violation]:
    """For each bus that an outage takes beyond its normal limits, the worst outage."""
    worst: dict[int, tuple[float, Outage, float]] = {}
    for finding in solved:
        caused = judge.caused(finding)[1]
        buses, vm_pu = finding.buses[caused], finding.vm_pu[caused]
        excess = judge.voltage_excess(vm_pu, buses)
        for bus, by, value in zip(buses.tolist(), excess.tolist(), vm_pu.tolist(), strict=True):
            if bus not in worst or by > worst[bus][0]:
                worst[bus] = by, finding.outage, value
    return [
        _named(
            judge, outage, judge.voltage(outage, bus, vm, True), "outage_voltage", enforced=False
        )
        for bus, (_, outage, vm) in sorted(worst.items(), key=lambda item: -item[1][0])
    ]


def _scope(judge: OutageCheck, secured: int, count: int) -> str:
    if not secured:
        return "the base case: no outage is secured"
    if not judge.is_limit.any() and judge.emergency_vm is None:
        return "the base case: no limit is enforced after an outage"
    if secured < count:
        return f"{secured:,} of {count:,} outages, with {count - secured:,} not secured"
    return ""


def _voltage_note(judge: OutageCheck, vm_range_pu: tuple[float, float]) -> Note:
    words = "Voltages after an outage are not enforced (--emergency-vm with --opf does that)"
    if judge.emergency_vm is not None:
        words = (
            "Generators keep their voltage after an outage, whatever reactive power that takes, "
            "and every bus must stay within {:g} and {:g} pu".format(*judge.emergency_vm)
        )
    low, high = vm_range_pu
    found = (
        f" After the secured outages they range from {low:.4f} to {high:.4f} pu."
        if low <= high
        else ""
    )
    return Note("outage_voltages", f"{words}.{found}")


def _split_notes(judge: OutageCheck, splits: list[Outage], findings: Findings) -> list[Note]:
    overloading = [judge.name(o) for o in splits if (f := findings[o]) and len(f.branches)]
    words = (
        "These outages split the network, so they are not secured, and they overload a branch in "
        f"the part that remains: {name_some(overloading)}."
    )
    return [Note("split_overloads", words)] if overloading else []
