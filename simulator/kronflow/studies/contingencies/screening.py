"""Collect the rows of one base case or of many, rank them, and have the worst confirmed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kronflow.checks.outages import OutageCheck
from kronflow.checks.security import WORST_CONFIRMED
from kronflow.grid.case import Case
from kronflow.grid.contingency.events import Outage
from kronflow.model.errors import ConvergenceError
from kronflow.model.options import StudyOptions
from kronflow.model.security import OutageViolation
from kronflow.model.table import Table
from kronflow.model.types import Label
from kronflow.model.wording import Note
from kronflow.studies.contingencies.result import Contingencies
from kronflow.studies.contingencies.rows import COLUMNS, Row, Severity, row_of
from kronflow.studies.element_tables import element_tables


class Screening:
    def __init__(self, options: StudyOptions) -> None:
        self._options = options
        self._rows: list[Row] = []
        self._to_confirm: list[tuple[Row, OutageCheck, Outage]] = []
        self._extremes: list[tuple[float, float, float]] = []
        self._periods: list[tuple[Severity, dict[str, Any]]] = []

    def add(
        self, checker: OutageCheck, outages: Sequence[Outage], period: Label | None = None
    ) -> None:
        findings = checker.findings(outages, self._options.progress if period is None else None)
        rows = [row_of(checker, outage, findings[outage]) for outage in outages]
        self._rows += rows
        solved = (k for k, row in enumerate(rows) if np.isfinite(row.min_vm_pu))
        self._to_confirm += [(rows[k], checker, outages[k]) for k in solved]
        if not self._options.full_check:
            self._to_confirm.sort(key=lambda entry: entry[0].rank())
            del self._to_confirm[WORST_CONFIRMED:]
        rated = np.isfinite(checker.network.branches.full_mva).any()
        highest = float(checker.loading_before.max()) if rated else np.nan
        self._extremes.append((highest, np.nanmax(checker.vm_before), np.nanmin(checker.vm_before)))
        if period is not None and rows:
            for row in rows:
                row.period = period
            self._periods.append(_period_summary(period, rows))

    def result(self, case: Case, at: str, notes: Sequence[Note]) -> Contingencies:
        rows, extremes = sorted(self._rows, key=Row.rank), np.array(self._extremes)
        columns = (COLUMNS[0], *["period"] * bool(self._periods), *COLUMNS[1:])
        periods = sorted(self._periods, key=lambda entry: entry[0], reverse=True)
        return Contingencies(
            case=case.name,
            at=at,
            emergency=self._options.emergency,
            emergency_vm=self._options.emergency_vm,
            outage_table=Table({name: [getattr(row, name) for row in rows] for name in columns}),
            period_summary=Table.from_records([summary for _, summary in periods], "period"),
            intact={
                "max_loading_percent": float(np.fmax.reduce(extremes[:, 0])),
                "min_vm_pu": float(extremes[:, 2].min()),
                "max_vm_pu": float(extremes[:, 1].max()),
            },
            confirmed=self._confirm(),
            notes=tuple(notes),
            violations_of=partial(_violations_of, rows),
            **element_tables(case.require_network("an outage")),
        )

    def _confirm(self) -> tuple[Label, ...]:
        ranked = sorted(self._to_confirm, key=lambda entry: entry[0].rank())
        by_base_case: dict[tuple[OutageCheck, Label | None], list[Outage]] = {}
        for row, checker, outage in ranked:
            by_base_case.setdefault((checker, row.period), []).append(outage)
        for (checker, period), outages in by_base_case.items():
            try:
                checker.confirm(
                    outages, self._options.progress if self._options.full_check else None
                )
            except ConvergenceError as error:
                raise error if period is None else error.within(f"Period {period}") from None
        return tuple(label for _, label in dict.fromkeys((r.kind, r.outage) for r, _, _ in ranked))


def _period_summary(period: Label, rows: list[Row]) -> tuple[Severity, dict[str, Any]]:
    worst = max(rows, key=lambda row: row.severity)
    insecure = (row.status == "no_flow" or row.caused + row.broken_before > 0 for row in rows)
    return worst.severity, {
        "period": period,
        "worst_outage": worst.outage,
        "status": worst.status,
        "worst_branch": worst.worst_branch,
        "emergency_loading_percent": worst.emergency_loading_percent,
        "min_vm_pu": float(np.fmin.reduce([row.min_vm_pu for row in rows])),
        "max_vm_pu": float(np.fmax.reduce([row.max_vm_pu for row in rows])),
        "insecure": sum(insecure),
    }


def _violations_of(rows: Sequence[Row], position: int) -> list[OutageViolation]:
    row = rows[position]
    found = row.violations()
    return found if row.period is None else [replace(v, period=row.period) for v in found]
