"""The result of N-1 screening."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kronflow.model.display import Block, Facts, Listing, Presentable, Remark, Title, note_remarks
from kronflow.model.errors import name_some
from kronflow.model.limit_digits import LimitDigits
from kronflow.model.number_formats import counted
from kronflow.model.security import OutageViolation
from kronflow.model.table import Table, frame_of
from kronflow.model.types import Label
from kronflow.model.wording import Note
from kronflow.studies.contingencies.rows import NO_FLOW, STATUSES
from kronflow.studies.operating_point import point_in_words

if TYPE_CHECKING:
    import pandas as pd

_WORST = {
    "worst_branch": ("worst branch", ""),
    "emergency_loading_percent": ("% of its limit", ".1f"),
}
_VOLTAGES = {"min_vm_pu": ("min pu", ".4f"), "max_vm_pu": ("max pu", ".4f")}


@dataclass(frozen=True, eq=False, repr=False)
class Contingencies(Presentable):
    """The outages, worst first. Of a schedule there is a row for each outage in each `period`.

    Loadings are in percent of the normal rating, except `emergency_loading_percent`: that of
    `worst_branch`, against its limit after an outage.
    """

    kind = "contingencies"
    case: str
    at: str
    emergency: float | None
    outage_table: Table
    intact: dict[str, float]
    """`max_loading_percent`, `min_vm_pu` and `max_vm_pu` in the base case."""
    confirmed: tuple[Label, ...]
    """The outages that pandapower solved again, with the same result."""
    notes: tuple[Note, ...]
    violations_of: Callable[[int], list[OutageViolation]]
    """By row of the table. A large network has so many that they are made on request."""
    emergency_vm: tuple[float, float] | None = None
    period_summary: Table = field(default_factory=lambda: Table({"period": []}))
    """Of a schedule: each period with its worst outage, worst first."""
    bus_table: Table = field(default_factory=lambda: Table({"bus": []}))
    branch_table: Table = field(default_factory=lambda: Table({"branch": []}))
    """The names and limits of the network's elements, for reports."""

    periods = frame_of("period_summary")

    @cached_property
    def outages(self) -> pd.DataFrame:
        return self._with_violations().frame()

    @cached_property
    def violations(self) -> pd.DataFrame:
        return self.tables()["violations"].frame()

    @property
    def counts(self) -> dict[str, int]:
        """How many rows have each status."""
        by_status = Counter(self.outage_table["status"])
        return {status: by_status[status] for status in STATUSES}

    @cached_property
    def _violations(self) -> list[list[OutageViolation]]:
        return [self.violations_of(row) for row in range(len(self.outage_table))]

    def _with_violations(self) -> Table:
        return Table({**self.outage_table.columns, "violations": self._violations})

    def tables(self) -> dict[str, Table]:
        names = ["kind", "element", "value", "limit", "excess", "measure", "before", "caused"]
        periods = {"periods": self.period_summary} if len(self.period_summary) else {}
        names += ["period"] * len(periods)
        rows = [
            {"outage": found.outage, "outage_kind": kind} | {n: getattr(found, n) for n in names}
            for kind, of_row in zip(self.outage_table["kind"], self._violations, strict=True)
            for found in of_row
        ]
        violations = Table.from_records(rows, "outage", "outage_kind", *names)
        return {**periods, "outages": self.outage_table, "violations": violations}

    def _fields(self) -> dict[str, Any]:
        names = (
            "case",
            "at",
            "emergency",
            "emergency_vm",
            "counts",
            "intact",
            "confirmed",
            "notes",
        )
        fields = {name: getattr(self, name) for name in names}
        if len(self.period_summary):
            fields["periods"] = self.period_summary
        return fields | {"outages": self._with_violations()}

    def blocks(self) -> list[Block]:
        count = len(worst_row_of_each_outage(self.outage_table))
        title = f"{self.case}: {counted(count, 'outage')}"
        if periods := len(self.period_summary):
            # An element that is out of service in a period cannot be lost in it.
            each = "each of " * (len(self.outage_table) == count * periods)
            title += f" in {each}{periods:,} periods," if periods > 1 else " in 1 period,"
        title += f" at {point_in_words(self.at)}"
        blocks: list[Block] = [Title(title), *self._listings(), self._facts()]
        if self.confirmed:
            words = f"pandapower confirms the worst outages: {name_some(self.confirmed)}"
            blocks.append(Remark(words))
        return [*blocks, *self._worst_violations(), *note_remarks(self.notes)]

    def _listings(self) -> list[Listing]:
        table, over_time = self.outage_table, len(self.period_summary) > 0
        named = {"outage": ("outage", "")} | ({} if over_time else {"buses": ("bus", "")})
        if set(table["kind"]) - {"branch"}:
            named = {"kind": ("of", ""), **named}
        shown = named | {"status": ("status", "")} | _WORST | _VOLTAGES
        of_splits = named | {
            "unsupplied_mw": ("load lost MW", ".3f"),
            "lost_generation_mw": ("generation lost MW", ".3f"),
        }
        of_splits |= _WORST
        if over_time:
            when = {"period": ("worst period", "")}
            shown, of_splits = named | when | shown, named | when | of_splits
            table = worst_row_of_each_outage(table)
        else:
            shown |= {"caused": ("new violations", ".0f"), "broken_before": ("from before", ".0f")}
        of_periods = {"period": ("period", ""), "worst_outage": ("worst outage", "")}
        of_periods |= _WORST | _VOLTAGES | {"insecure": ("insecure outages", ".0f")}
        is_split = np.array([status == "split" for status in table["status"]], dtype=bool)
        whole, splits = table.take(np.flatnonzero(~is_split)), table.take(np.flatnonzero(is_split))
        listings = (
            Listing(self.period_summary, of_periods, "Periods, worst first", 10),
            Listing(whole, shown, "Outages, worst first", 10),
            Listing(splits, of_splits, "Outages that split the network", 4),
        )
        return [listing for listing in listings if len(listing.table)]

    def _facts(self) -> Facts:
        table = self.outage_table
        words = ["with no power flow", "with violations", "that split", "within limits"]
        splits = (k for k, status in enumerate(table["status"]) if status == "split")
        if violating := sum(table["caused"][k] > 0 for k in splits):
            words[2] += f" ({violating:,} of them with violations)"
        counts = zip(self.counts.values(), words, strict=True)
        tally = ", ".join(f"{count:,} {what}" for count, what in counts if count)
        digits = LimitDigits(self)
        intact = digits.voltage_range(self.intact["min_vm_pu"], self.intact["max_vm_pu"])
        if np.isfinite(highest := self.intact["max_loading_percent"]):
            intact += f", loadings up to {digits.loading(highest)}"
        limits = "the case's emergency ratings, or else its normal ones"
        if self.emergency is not None:
            limits = f"{self.emergency:g} times the normal ratings"
        if self.emergency_vm is not None:
            limits += "; {:g} to {:g} pu".format(*self.emergency_vm)
        what = "All periods" if len(self.period_summary) else "Outages"
        facts = [(what, tally or "none")]
        unsolved = (k for k, reason in enumerate(table["reason"]) if NO_FLOW in reason)
        if names := dict.fromkeys(_name(table["kind"][k], table["outage"][k]) for k in unsolved):
            facts.append(("No power flow", f"after the loss of {name_some(names)}"))
        return Facts([*facts, ("Limits", limits), ("Base case", intact)])

    def _worst_violations(self) -> list[Block]:
        """The first two violations of each of the three worst outages that have any."""
        table, remarks, told = self.outage_table, list[Block](), set[tuple[str, Label]]()
        for row, (kind, label) in enumerate(zip(table["kind"], table["outage"], strict=True)):
            has_any = table["status"][row] == "violations" or table["caused"][row]
            if not has_any or (kind, label) in told:
                continue
            told.add((kind, label))
            when = f"in period {table['period'][row]}, " if len(self.period_summary) else ""
            for found in sorted(self.violations_of(row), key=lambda found: not found.caused)[:2]:
                before = "" if found.caused else ", and was beyond it before"
                words = f"{when}after the loss of {_name(kind, label)}, {found.message}{before}"
                remarks.append(Remark(words, "violated"))
            if len(told) == 3:
                break
        return remarks


def worst_row_of_each_outage(table: Table) -> Table:
    """Over a schedule, an outage has a row for each period. The rows are ranked, worst first."""
    first_rows: dict[tuple[Any, Any], int] = {}
    for row, outage in enumerate(zip(table["kind"], table["outage"], strict=True)):
        first_rows.setdefault(outage, row)
    return table.take(list(first_rows.values()))


def _name(kind: str, label: Label) -> str:
    """A bare number may be the label of any kind of element."""
    return str(label) if " " in str(label).removesuffix(" circuit") else f"{kind} {label}"
