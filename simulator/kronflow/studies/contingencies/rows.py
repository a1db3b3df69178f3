"""One row of the table of outages, with what ranks it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kronflow.checks.outages import Finding, OutageCheck
from kronflow.grid.contingency.events import Outage
from kronflow.model.security import OutageViolation
from kronflow.model.types import Label
from kronflow.model.wording import naming

STATUSES = ("no_flow", "violations", "split", "within_limits")
"""Worst first."""
COLUMNS = (
    *("outage", "kind", "buses", "status", "max_loading_percent", "worst_branch"),
    *("emergency_loading_percent", "min_vm_pu", "max_vm_pu", "unsupplied_mw", "caused"),
    *("broken_before", "reason", "lost_generation_mw"),
)
_WORSE_RATIO, _WORSE_PU = 1.01, 1e-3
"""From here, an outage counts as worsening a limit that was violated before."""
NO_FLOW = "Newton's method finds no power flow; the voltage may collapse"


class Severity(NamedTuple):
    """Larger is worse. The first three are of what the outage causes or worsens."""

    overload_ratio: float = 0.0
    shortfall_mw: float = 0.0
    voltage_excess_pu: float = 0.0
    worst_ratio: float = 0.0


_OF_NO_FLOW = Severity(np.inf)


@dataclass(eq=False, slots=True)
class Row:
    """Its first fields are the `COLUMNS`."""

    outage: Label
    kind: str
    buses: str
    status: str = "no_flow"
    max_loading_percent: float = np.nan
    worst_branch: Label | None = None
    emergency_loading_percent: float = np.nan
    min_vm_pu: float = np.nan
    max_vm_pu: float = np.nan
    unsupplied_mw: float = 0.0
    caused: int = 0
    broken_before: int = 0
    reason: str = ""
    lost_generation_mw: float = 0.0
    period: Label | None = None
    severity: Severity = _OF_NO_FLOW
    violated: tuple[OutageCheck, Finding] | None = None
    """What lists its violations, if it has any."""

    def rank(self) -> tuple[float, ...]:
        """Sorts the worst first. Splits that overload nothing rank by what they cut off."""
        overload, shortfall, voltage, ratio = self.severity
        lost = (self.unsupplied_mw, self.lost_generation_mw) if self.status == "split" else (0, 0)
        return (
            STATUSES.index(self.status),
            -overload,
            -lost[0],
            -lost[1],
            -shortfall,
            -voltage,
            -ratio,
        )

    def violations(self) -> list[OutageViolation]:
        return [] if self.violated is None else self.violated[0].violations(self.violated[1])


def row_of(checker: OutageCheck, outage: Outage, finding: Finding | None) -> Row:
    row, after = Row(outage.label, outage.kind, _buses(checker, outage)), checker.base.after(outage)
    if finding is None:
        row.reason = NO_FLOW
    else:
        _add_limits(row, checker, finding)
    if after.separation.units_by_part or len(after.separation.dead_nodes):
        row.lost_generation_mw = after.lost.generation_mw
    if checker.base.is_split(outage):
        row.status, row.unsupplied_mw = "split", after.lost.load_mw
        row.reason = "; ".join(filter(None, [_cut_off(checker, outage), row.reason]))
    elif finding is None:
        row.unsupplied_mw = np.nan
    return row


def _buses(checker: OutageCheck, outage: Outage) -> str:
    network = checker.network
    if outage.kind == "unit":
        return str(network.unit_bus_labels[outage.position])
    if outage.kind == "dcline":
        ends = network.dc_lines.bus[:, outage.position].tolist()
    else:
        ends = [bus for branch in outage.branches for bus in network.branches.bus[branch].tolist()]
    return "-".join(str(network.bus_labels[bus]) for bus in ends if bus >= 0)


def _add_limits(row: Row, checker: OutageCheck, finding: Finding) -> None:
    branches, buses, is_short = finding.branches, finding.buses, bool(finding.shortfall_mw)
    count, overload, voltage = len(branches) + len(buses) + is_short, 0.0, 0.0
    if count:
        new_branches, new_buses = checker.caused(finding)
        row.caused = int(np.count_nonzero(new_branches) + np.count_nonzero(new_buses) + is_short)
        row.broken_before, row.violated = count - row.caused, (checker, finding)
        worse = finding.loadings_percent > _WORSE_RATIO * checker.loading_before[branches]
        ratios = finding.loadings_percent / checker.limits_percent[branches]
        overload = ratios[new_branches | worse].max(initial=0.0)
        excess = checker.voltage_excess(finding.vm_pu, buses)
        worse = excess > checker.voltage_excess(checker.vm_before[buses], buses) + _WORSE_PU
        voltage = excess[new_buses | worse].max(initial=0.0)
    row.status = "violations" if count else "within_limits"
    row.max_loading_percent = finding.max_loading_percent
    row.min_vm_pu, row.max_vm_pu = finding.min_vm_pu, finding.max_vm_pu
    if finding.worst_branch >= 0:
        row.worst_branch = checker.network.branches.label[finding.worst_branch]
        row.emergency_loading_percent = 100 * finding.worst_ratio
    row.severity = Severity(overload, abs(finding.shortfall_mw), voltage, finding.worst_ratio)


def _cut_off(checker: OutageCheck, outage: Outage) -> str:
    if outage.kind == "unit":
        return "no other unit controls a voltage in its island"
    network, dead_nodes = checker.network, checker.base.after(outage).separation.dead_nodes
    buses = np.flatnonzero(np.isin(network.bus_node, dead_nodes)).tolist()
    return naming((network.bus_labels[bus] for bus in buses), "cuts off bus[|es] {}", 3)
