"""Hold a dispatch, and solve the AC power flow after each single outage."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kronflow.checks.outages import Finding, OutageCheck
from kronflow.grid.case import Case
from kronflow.grid.contingency.events import Outage
from kronflow.grid.operating_point import OperatingPoint
from kronflow.model.display import Block, Facts, Listing, Presentable, Remark, Title, note_remarks
from kronflow.model.errors import InfeasibleError, name_some
from kronflow.model.options import StudyOptions
from kronflow.model.security import OutageViolation
from kronflow.model.table import Table
from kronflow.model.types import Label
from kronflow.model.wording import Note
from kronflow.network.state import operating_point_of
from kronflow.studies.audit.study import unused_set_points
from kronflow.studies.load import Source, prepare_study
from kronflow.studies.operating_point import given_flows, operating_point, optimum, without_stock
from kronflow.studies.outages import CONFIRMED, chosen_outages, outage_check
from kronflow.studies.registry import documented

if TYPE_CHECKING:
    import pandas as pd

STATUSES = ("no_flow", "violations", "split", "within_limits")
"""Worst first."""
_COLUMNS = (
    *("outage", "kind", "buses", "status", "max_loading_percent", "worst_branch"),
    *("emergency_loading_percent", "min_vm_pu", "max_vm_pu", "unsupplied_mw", "caused"),
    *("broken_before", "reason"),
)
_WORSE_SHARE, _WORSE_PU = 1.01, 1e-3
"""From here, an outage counts as worsening a limit that was broken before."""


@dataclass(frozen=True, eq=False, repr=False)
class Contingencies(Presentable):
    """The outages, worst first. Loadings are in percent of the normal rating, except
    `emergency_loading_percent`: that of `worst_branch`, against the limit after an outage.
    """

    kind = "contingencies"
    case: str
    at: str
    emergency: float | None
    outage_table: Table
    intact: dict[str, float]
    """`max_loading_percent`, `min_vm_pu` and `max_vm_pu` before any outage."""
    confirmed: tuple[Label, ...]
    """The outages that pandapower solved again, with the same result."""
    notes: tuple[Note, ...]
    violations_of: Callable[[int], list[OutageViolation]]
    """By row of the table. A large network has so many that they are made on request."""

    @cached_property
    def outages(self) -> pd.DataFrame:
        return self._with_violations().frame()

    @cached_property
    def violations(self) -> pd.DataFrame:
        return self.tables()["violations"].frame()

    @property
    def counts(self) -> dict[str, int]:
        """How many outages have each status."""
        counted = Counter(self.outage_table["status"])
        return {status: counted[status] for status in STATUSES}

    @cached_property
    def _violations(self) -> list[list[OutageViolation]]:
        return [self.violations_of(row) for row in range(len(self.outage_table))]

    def _with_violations(self) -> Table:
        return Table({**self.outage_table.columns, "violations": self._violations})

    def tables(self) -> dict[str, Table]:
        names = ("kind", "element", "value", "limit", "excess", "measure", "before", "caused")
        rows = [
            {"outage": broken.outage, "outage_kind": kind} | {n: getattr(broken, n) for n in names}
            for kind, found in zip(self.outage_table["kind"], self._violations, strict=True)
            for broken in found
        ]
        violations = Table.from_records(rows, "outage", "outage_kind", *names)
        return {"outages": self.outage_table, "violations": violations}

    def _fields(self) -> dict[str, Any]:
        names = ("case", "at", "emergency", "counts", "intact", "confirmed", "notes")
        return {name: getattr(self, name) for name in names} | {"outages": self._with_violations()}

    def blocks(self) -> list[Block]:
        table, counts = self.outage_table, self.counts
        status = np.array(table["status"])
        named = {"outage": ("outage", ""), "buses": ("bus", "")}
        if "unit" in table["kind"]:
            named = {"kind": ("of", ""), **named}
        shown = named | {
            "status": ("status", ""),
            "worst_branch": ("worst branch", ""),
            "emergency_loading_percent": ("% of its limit", ".1f"),
            "min_vm_pu": ("min pu", ".4f"),
            "max_vm_pu": ("max pu", ".4f"),
            "caused": ("limits broken", ".0f"),
            "broken_before": ("from before", ".0f"),
        }
        whole, split = np.flatnonzero(status != "split"), np.flatnonzero(status == "split")
        cut = named | {"unsupplied_mw": ("unsupplied MW", ".3f"), "reason": ("why", "")}
        listings = (
            Listing(table.take(whole), shown, "Outages, worst first", 10),
            Listing(table.take(split), cut, "Outages that split the network", 4),
        )
        words = ("with no power flow", "with broken limits", "that split", "within limits")
        tally = ", ".join(f"{n:,} {w}" for n, w in zip(counts.values(), words, strict=True) if n)
        intact = "{min_vm_pu:.4f} to {max_vm_pu:.4f} pu".format(**self.intact)
        if np.isfinite(highest := self.intact["max_loading_percent"]):
            intact += f", loadings up to {highest:.1f} %"
        limits = "the case's emergency ratings, or else its normal ones"
        if self.emergency is not None:
            limits = f"{self.emergency:g} times the normal ratings"
        blocks: list[Block] = [
            Title(f"{self.case}: {len(table):,} outage{'s' * (len(table) != 1)} at {self.at}"),
            *(listing for listing in listings if len(listing.table)),
            Facts([("Outages", tally or "none"), ("Limits", limits), ("Intact", intact)]),
        ]
        if self.confirmed:
            words_confirmed = f"pandapower confirms the worst outages: {name_some(self.confirmed)}"
            blocks.append(Remark(words_confirmed))
        for row in np.flatnonzero(status == "violations")[:3].tolist():
            lost = table["outage"][row]
            if len(named) > 2 and " " not in str(lost):  # A bare number may be of either kind.
                lost = f"of {table['kind'][row]} {lost}"
            found = sorted(self.violations_of(row), key=lambda broken: not broken.caused)
            for broken in found[:2]:
                when = "" if broken.caused else ", and was beyond it before"
                blocks.append(Remark(f"after outage {lost}, {broken.message}{when}", "broken"))
        return [*blocks, *note_remarks(self.notes)]


@documented("contingencies")
def contingencies(case: Source, **options: Any) -> Contingencies:
    """The AC power flow after each single outage, at a dispatch that is held.

    Args:
        case: Anything that `load` takes.

    Returns:
        The tables `outages`, worst first, and `violations`.
    """
    prepared, given = prepare_study("contingencies", case, options)
    outages = chosen_outages(prepared, given.outages or ("branches",), "--outages")
    point, words, notes = _held_point(prepared, given)
    judge = outage_check(prepared, point, given.emergency)
    findings = judge.findings(outages, given.progress)
    rows = [_row(judge, outage, findings.get(outage)) for outage in outages]
    order = sorted(
        range(len(rows)), key=lambda k: (STATUSES.index(rows[k]["status"]), rows[k]["rank"])
    )
    ranked = [findings.get(outages[k]) for k in order]
    worst = [finding.outage for finding in ranked if finding][:CONFIRMED]
    judge.confirm(worst)
    rated = np.isfinite(judge.network.branches.full_mva).any()
    return Contingencies(
        case=prepared.name,
        at=words,
        emergency=given.emergency,
        outage_table=Table({name: [rows[k][name] for k in order] for name in _COLUMNS}),
        intact={
            "max_loading_percent": float(judge.loading_before.max()) if rated else np.nan,
            "min_vm_pu": float(np.nanmin(judge.vm_before)),
            "max_vm_pu": float(np.nanmax(judge.vm_before)),
        },
        confirmed=tuple(outage.label for outage in worst),
        notes=(*prepared.notes, *judge.network.unsupplied_notes(), *notes, *_grid_notes(prepared)),
        violations_of=partial(_violations_of, judge, ranked),
    )


def _grid_notes(case: Case) -> list[Note]:
    network = case.require_network("an outage")
    further = np.flatnonzero(network.further_ext_grids)
    words = (
        f"after an outage, unit {name_some(case.fleet.names(further))} keeps its MW like any other "
        "and supplies no part that splits off; runpp would hold its angle instead."
    )
    return [Note("further_grids_held", words)] if len(further) else []


def _violations_of(
    judge: OutageCheck, ranked: Sequence[Finding | None], row: int
) -> list[OutageViolation]:
    finding = ranked[row]
    return [] if finding is None else judge.violations(finding)


def _held_point(case: Case, options: StudyOptions) -> tuple[OperatingPoint, str, Sequence[Note]]:
    default = "stock" if case.uncosted and not without_stock(case) else "optimum"
    at = default if options.at is None else options.at
    word = at if isinstance(at, str) else ""
    if word == "optimum":
        try:
            found = optimum(case, options)
        except InfeasibleError as error:
            error.args = (
                f"{error} So there is no optimum to screen; the at option takes another dispatch.",
            )
            raise
        return found.point, "the optimum", found.notes
    states, words = operating_point(case, at)
    point = operating_point_of(case.require_network("an outage"), states)
    if word == "stock":
        return point, words, ()
    if case.opf:
        point = replace(point, set_points=given_flows(case, at, point.p_mw)[1].set_points)
    return point, words, unused_set_points(case, at)


def _row(judge: OutageCheck, outage: Outage, finding: Finding | None) -> dict[str, Any]:
    network = judge.network
    if outage.kind == "unit":
        buses = str(network.unit_bus_labels[outage.position])
    else:
        ends = network.branches.bus[list(outage.branches)].ravel().tolist()
        buses = "-".join(str(network.bus_labels[bus]) for bus in ends if bus >= 0)
    row: dict[str, Any] = dict.fromkeys(_COLUMNS, np.nan)
    row |= {"outage": outage.label, "kind": outage.kind, "buses": buses, "worst_branch": None}
    row |= {"unsupplied_mw": 0.0, "caused": 0, "broken_before": 0, "reason": ""}
    if finding is not None:
        return row | _solved(judge, finding)
    if outage.cut_off is not None:
        return row | _cut_off(judge, outage, outage.cut_off)
    if outage.kind == "unit" and judge.held.without_unit(outage) is None:
        lost = _cut_off(judge, outage, np.arange(network.islands[outage.island].circuit.size))
        return row | lost | {"reason": "no other unit holds a voltage in its island"}
    reason = "Newton's method finds no power flow; the voltage may collapse"
    return row | {"status": "no_flow", "unsupplied_mw": np.nan, "reason": reason, "rank": ()}


def _solved(judge: OutageCheck, finding: Finding) -> dict[str, Any]:
    """What the outage breaks or worsens ranks it: overloads first, and then voltages."""
    branches, buses, lacks = finding.branches, finding.buses, bool(finding.lacking_mw)
    broken, caused, overload, sag = len(branches) + len(buses) + lacks, int(lacks), 0.0, 0.0
    if broken:
        new_branches, new_buses = judge.caused(finding)
        caused += int(np.count_nonzero(new_branches) + np.count_nonzero(new_buses))
        worse = finding.loadings_percent > _WORSE_SHARE * judge.loading_before[branches]
        shares = finding.loadings_percent / judge.limits_percent[branches]
        overload = shares[new_branches | worse].max(initial=0.0)
        excess = judge.voltage_excess(finding.vm_pu, buses)
        worse = excess > judge.voltage_excess(judge.vm_before[buses], buses) + _WORSE_PU
        sag = excess[new_buses | worse].max(initial=0.0)
    rated = finding.worst_branch >= 0
    return {
        "status": "violations" if broken else "within_limits",
        "max_loading_percent": finding.max_loading_percent,
        "worst_branch": judge.network.branches.label[finding.worst_branch] if rated else None,
        "emergency_loading_percent": 100 * finding.worst_share if rated else np.nan,
        "min_vm_pu": finding.min_vm_pu,
        "max_vm_pu": finding.max_vm_pu,
        "caused": caused,
        "broken_before": broken - caused,
        "rank": (-overload, -abs(finding.lacking_mw), -sag, -finding.worst_share),
    }


def _cut_off(judge: OutageCheck, outage: Outage, nodes: np.ndarray) -> dict[str, Any]:
    network, p_mw = judge.network, judge.held.p_mw
    lost = np.zeros(network.size + 1, dtype=bool)
    lost[network.islands[outage.island].nodes[nodes]] = True
    loads, fixed, units = network.loads, network.fixed_outputs, p_mw[lost[network.unit_node]]
    mw = np.concatenate(
        [-loads.mva.real[lost[loads.node]], fixed.mva.real[lost[fixed.node]], units]
    )
    taken_mw, given_mw = 0.0 - float(mw[mw < 0].sum()), float(mw[mw > 0].sum())
    buses = np.flatnonzero(lost[network.bus_node]).tolist()
    names = name_some((network.bus_labels[bus] for bus in buses), 3)
    reason = f"cuts off bus {names}" + f", with {given_mw:.6g} MW of generation" * (given_mw > 0)
    return {
        "status": "split",
        "unsupplied_mw": taken_mw,
        "reason": reason,
        "rank": (-taken_mw, -given_mw),
    }
