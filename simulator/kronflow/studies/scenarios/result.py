"""What a scenario gives: one tidy table, with a row for each run."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from kronflow.model.display import Block, Listing, Presentable, Remark, Title, note_remarks
from kronflow.model.proof import optimality_words
from kronflow.model.table import Table, frame_of
from kronflow.model.wording import Note

if TYPE_CHECKING:
    import pandas as pd

MOST_DETAILED_RUNS = 32
"""A scenario with more runs keeps only their rows and outputs."""
FAILURES = {"bad_input": 2, "infeasible": 3, "not_converged": 4, "error": 70}
"""The statuses of a run without an answer, with their exit codes."""
FIGURES = {
    "cost": ("cost", ".2f"),
    "unsupplied_mw": ("unsupplied MW", ".3f"),
    "premium": ("premium", ".2f"),
    "dropped_outages": ("outages dropped", ".0f"),
    "worst_outage": ("worst outage", ""),
    "outages_violations": ("outages with violations", ".0f"),
    "demand_mw": ("demand MW", ".2f"),
    "loss_mw": ("loss MW", ".3f"),
    "loss_mwh": ("loss MWh", ".2f"),
    "system_lambda": ("lambda /MWh", ".4f"),
    "balance_error_mw": ("balance error MW", ".4f"),
    "distance_mw": ("difference from published MW", ".4f"),
    "overloads": ("overloads", ".0f"),
    "broken_limits": ("violations", ".0f"),
    "min_vm_pu": ("lowest pu", ".3f"),
    "max_vm_pu": ("highest pu", ".3f"),
    "rms_percent": ("RMS error %", ".3g"),
    "max_percent": ("largest error %", ".3g"),
    "min_penalty_factor": ("lowest penalty factor", ".5f"),
    "max_penalty_factor": ("highest penalty factor", ".5f"),
    "min_loss_factor": ("lowest loss factor", ".5f"),
    "max_loss_factor": ("highest loss factor", ".5f"),
    "min_demand_mw": ("from MW", ".2f"),
    "max_demand_mw": ("to MW", ".2f"),
    "rounds": ("iterations", ".0f"),
    "seconds": ("time s", ".4f"),
}
"""The figures that are shown, and that a scenario may give as printed: heading and format."""
_SHOWN_UNLESS_ZERO = ("unsupplied_mw", "balance_error_mw", "broken_limits", "loss_mw", "loss_mwh")
_MOST_NOTES = 12


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioResult(Presentable):
    """A run that fails is a row with its `status` and `reason`."""

    kind = "scenario"
    name: str
    title: str
    table: Table
    """The columns are `run`, the swept ones, `status`, the figures, `reason` and `note`."""
    swept: tuple[str, ...]
    """The columns that tell the runs apart."""
    output_table: Table
    """`run`, `unit` and `p_mw` of every run that has one dispatch."""
    notes: tuple[Note, ...]
    provenance: Mapping[str, Any]
    """The SHA-256 of each input file, and the versions of the packages."""
    find_result: Callable[[int], Presentable]
    folder: Path | None = None
    resumed: int = 0
    """The number of runs that an earlier, unfinished sweep had done."""

    runs = frame_of("table")

    @cached_property
    def outputs(self) -> pd.DataFrame:
        """MW, with a row for each run and a column for each unit."""
        tidy = self.output_table.frame()
        return tidy.pivot(columns="unit", values="p_mw")[tidy["unit"].unique()]

    @cached_property
    def results(self) -> list[Presentable | None]:
        """The study's own result for each row; None for a failure. Empty for a large sweep.

        Runs that were done in another process are solved again here.
        """
        if len(self.table) > MOST_DETAILED_RUNS:
            return []
        rows = zip(self.table["run"], self.table["status"], strict=True)
        return [None if status in FAILURES else self.find_result(run) for run, status in rows]

    @cached_property
    def ranked(self) -> Table:
        """The rows as a reader gets them: outages worst first, and any others in their order."""
        if "outage" not in self.swept:
            return self.table
        figures = ("unsupplied_mw", "shortfall_mw", "broken_limits", "cost")
        keys = [
            (row["status"] not in FAILURES, *(-(row.get(name) or 0) for name in figures))
            for row in self.table.records()
        ]
        return self.table.take(sorted(range(len(keys)), key=keys.__getitem__))

    @property
    def exit_code(self) -> int:
        """0 if any run has an answer. A lone audit that fails gives 1, as its command does."""
        statuses = list(self.table["status"])
        if all(status in FAILURES for status in statuses):
            return FAILURES[statuses[0]]
        return int(statuses == ["failed"])

    def tables(self) -> dict[str, Table]:
        outputs = {"outputs": self.output_table} if len(self.output_table) else {}
        return {"runs": self.table, **outputs}

    def _lone_result(self) -> Presentable | None:
        return self.results[0] if len(self.table) == 1 else None

    def _fields(self) -> dict[str, Any]:
        lone = self._lone_result()
        return {
            **{name: getattr(self, name) for name in ("name", "title", "swept", "notes")},
            "runs": self.table,
            "outputs": self.output_table,
            "result": None if lone is None else lone.to_dict(),
            **self.provenance,
        }

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [Title(f"{self.name}: {self.title}" if self.title else self.name)]
        lone = self._lone_result()
        if lone is None or {"seconds", "distance_mw"} & set(self.table.columns) or self._printed():
            blocks.append(Listing(_with_proofs_in_status(self.ranked), self._shown()))
        if lone is None:
            blocks += [*self._remarks(), *note_remarks(self.notes)]
        else:
            blocks += lone.blocks()
        if self.resumed:
            blocks.append(Remark(f"Resumed: {self.resumed} of {len(self.table)} runs were done."))
        if self.folder is not None:
            blocks.append(Remark(f"The results are in {self.folder}"))
        return blocks

    def _printed(self) -> bool:
        return any(name.startswith("printed_") for name in self.table.columns)

    def _shown(self) -> dict[str, tuple[str, str]]:
        columns = self.table.columns
        labels = list(self.swept)
        if "name" in labels:  # A name stands for whatever it alone determines.
            names = columns["name"]
            pairs = {key: set(zip(names, columns[key], strict=True)) for key in labels}
            labels = ["name", *(key for key in labels if len(pairs[key]) > len(set(names)))]
        shown = {"run": ("run", ".0f")}
        for name in labels:
            numeric = all(type(cell) in (int, float, type(None)) for cell in columns[name])
            shown[name] = (name, ".10g" if numeric else "")
        shown["status"] = ("status", "")
        within_limits = "broken_limits" in columns and not any(columns["broken_limits"])
        for name, (heading, spec) in FIGURES.items():
            cells = {cell for cell in columns.get(name, ()) if cell is not None}
            if f"printed_{name}" in columns:
                shown.pop(name, None)
                shown |= {name: (heading, spec)} if name in columns else {}
                shown[f"printed_{name}"] = ("printed" if name in columns else heading, ".10g")
            elif name in shown or not cells:
                continue
            elif name in _SHOWN_UNLESS_ZERO:
                shown |= {name: (heading, spec)} if max(map(abs, cells)) >= 5e-5 else {}
            elif name == "overloads" or (name.endswith("vm_pu") and within_limits):
                continue
            elif name == "rounds":
                shown |= {name: (heading, spec)} if "distance_mw" not in columns else {}
            elif name != "demand_mw" or (len(cells) > 1 and not self._printed()):
                shown[name] = (heading, spec)
        return shown

    def _remarks(self) -> list[Block]:
        rows = self.table.records()
        remarks: list[Block] = []
        if lost := sum(bool(row.get("unsupplied_mw")) for row in rows):
            words = f"{lost} of {len(rows)} runs leave load unsupplied; their costs leave it out."
            remarks.append(Remark(words, "warning"))
        if violating := sum(bool(row.get("broken_limits")) for row in rows):
            remarks.append(Remark(f"{violating} of {len(rows)} runs violate limits.", "warning"))
        said = [
            Remark(f"Run {row['run']}: {_one_line(row[column])}")
            for column in ("reason", "note")
            for row in rows
            if row[column]
        ]
        if len(said) > _MOST_NOTES:
            more = f"{len(said) - _MOST_NOTES} more remarks are in the columns reason and note."
            said[_MOST_NOTES:] = [Remark(more)]
        return [*remarks, *said]


def _with_proofs_in_status(table: Table) -> Table:
    """As in a result's headline. The stored `status` says only what the solver itself knows."""
    words = [
        optimality_words(SimpleNamespace(**row)) if row.get("proved") else row["status"]
        for row in table.records()
    ]
    return Table({**table.columns, "status": words})


def _one_line(text: str) -> str:
    *first, last = (line.strip() for line in text.split("\n"))
    return " ".join([*(line if line.endswith((".", ":")) else line + "." for line in first), last])
