"""From a scenario to its list of runs, checked against the cases; and from records to a table."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
import platform
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from kronflow import __version__
from kronflow.io import limits
from kronflow.io.reading import Reading
from kronflow.io.tables.folders import tables_in
from kronflow.io.text import read_bytes
from kronflow.model.errors import Fault
from kronflow.model.options import DEFAULT_OPTIONS
from kronflow.model.table import Table
from kronflow.studies.scenarios.changes import (
    changed,
    check_names,
    picked,
    single_outages,
)
from kronflow.studies.scenarios.file import Keys, Scenario, leaves, merged
from kronflow.studies.scenarios.job import Record, Runner

_PACKAGES = ("numpy", "scipy", "pandas", "pandapower", "piqp", "daqp", "numba")
_LAST = ("reason", "note")


@dataclass(frozen=True)
class SweepPlan:
    settings: Sequence[Keys]
    labels: Sequence[dict[str, Any]]
    """For each run, what tells it from the others."""
    provenance: dict[str, Any]

    @property
    def swept(self) -> tuple[str, ...]:
        return tuple(self.labels[0])

    def table(self, records: Mapping[int, Record]) -> Table:
        rows = []
        for run, (labels, settings) in enumerate(zip(self.labels, self.settings, strict=True), 1):
            given = {key: cell for key, cell in labels.items() if cell is not None}
            printed = settings.get("printed", {}).items()
            beside = {f"printed_{key}": value for key, value in printed if key != "p_mw"}
            rows.append({"run": run, **dict.fromkeys(_LAST, ""), **records[run]["row"]})
            rows[-1] |= beside | given
        columns = dict(Table.from_records(rows, "run", *self.swept, "status").columns)
        ending = {name: columns.pop(name) for name in _LAST}
        return Table(columns | ending)


def make_plan(scenario: Scenario, runner: Runner) -> SweepPlan:
    """Every case is opened here, so that faults come to light before any run."""
    reading = Reading(DEFAULT_OPTIONS)
    differing = _differing(scenario.runs)
    settings: list[Keys] = []
    labels: list[dict[str, Any]] = []
    checker = _Checker(runner, reading)
    for run in scenario.runs:
        own = dict(leaves(run))
        for combination in itertools.product(*scenario.sweep.values()):
            given, cells = run, {key: _cell(own.get(key)) for key in differing}
            for key, (value, patch) in zip(scenario.sweep, combination, strict=True):
                given, cells[key] = merged(given, patch), _cell(value)
            outages = checker.outages(given, scenario.outage)
            count = len(settings) + len(outages)
            limits.require_within(count, limits.MAX_SWEEP_RUNS, "runs", str(scenario.path))
            for words, key, label in outages:
                settings.append(given | {key: [*given.get(key, ()), label]} if key else given)
                labels.append(cells | {"outage": words} if scenario.outage else cells)
    exports = Counter(given.get("export") for given in settings)
    if repeated := [path for path, count in exports.items() if path and count > 1]:
        problem = f"export: several runs would write {repeated[0]}. Give each run its own."
        reading.faults.append(Fault(problem))
    reading.faults = [replace(f, file=f.file or str(scenario.path)) for f in reading.faults]
    reading.raise_faults()
    inputs = {scenario.path.name: _digest(scenario.text.encode()), **checker.digests}
    return SweepPlan(settings, labels, {"inputs": inputs, "versions": versions()})


def versions() -> dict[str, str]:
    found = {"kronflow": __version__, "python": platform.python_version()}
    return found | {name: metadata.version(name) for name in _PACKAGES}


def file_digest(path: Path) -> str:
    return _digest(read_bytes(path))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class _Checker:
    """Checks each distinct case, file and name once, however many runs share it."""

    def __init__(self, runner: Runner, reading: Reading) -> None:
        self._runner, self._reading = runner, reading
        self._outages: dict[str, list[tuple[str, str, Any]]] = {}
        self.digests: dict[str, str] = {}

    def outages(self, settings: Keys, which: str | None) -> list[tuple[str, str, Any]]:
        """Check the settings, and give their outages, starting with none."""
        tables = {key: list(settings.get(key, ())) for key in ("unit", "branch", "load")}
        named = picked(settings, ("case", "reading", "units", "units_out", "branches_out"))
        files = self._runner.files(settings)
        key = json.dumps([tables, named, files], default=str)
        if key not in self._outages:
            self._outages[key] = [("none", "", None)]
            before = len(self._reading.faults)
            for paths in files.values():
                for path in paths if isinstance(paths, list) else [paths]:
                    if isinstance(path, Path):
                        with self._reading.carrying_on():
                            self._hash(path)
            with self._reading.carrying_on():
                case = self._runner.case(settings)
                self._hash_case(settings["case"])
                if len(self._reading.faults) == before:
                    case = changed(case, picked(settings | files, ["units"]))
                    check_names(case, settings, self._reading)
                if len(self._reading.faults) == before:
                    changed(case, picked(settings, ["unit"]))
                    self._outages[key] += single_outages(case, which, settings) if which else []
        return self._outages[key]

    def _hash_case(self, written: str) -> None:
        source = self._runner.source(written)
        if isinstance(source, Path):
            tables = (
                tables_in(source, Reading(DEFAULT_OPTIONS)) if source.is_dir() else {"": source}
            )
            for path in tables.values():
                self._hash(path)

    def _hash(self, path: Path) -> None:
        folder = self._runner.folder
        name = (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()
        if name not in self.digests:
            self.digests[name] = file_digest(path)


def _differing(runs: Sequence[Keys]) -> list[str]:
    """The keys in which the listed runs differ, less those that hold data or printed figures."""
    flat = [dict(leaves(run)) for run in runs]
    keys = dict.fromkeys(key for run in flat for key in run)
    found = [
        key
        for key in keys
        if key.partition(".")[0] not in ("printed", "p_mw")
        and any(run.get(key) != flat[0].get(key) for run in flat)
    ]
    return sorted(found, key=lambda key: key != "name")


def _cell(value: Any) -> Any:
    if isinstance(value, list) and not any(isinstance(item, list | dict) for item in value):
        return ", ".join(map(str, value)) or "none"
    if isinstance(value, list | dict):
        return json.dumps(value)
    return "none" if value == math.inf else value
