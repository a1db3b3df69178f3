"""One run of a scenario, from its settings to a plain record. Workers do only this."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from kronflow.grid.case import Case
from kronflow.io import export
from kronflow.io.bundled import bundled_names
from kronflow.io.tables.column_option import HeadingsRead, tracking_headings
from kronflow.io.tables.dispatches import read_dispatch
from kronflow.io.tables.loss_text import is_equation
from kronflow.model.errors import InputError, KronflowError, internal_error_words
from kronflow.model.given import with_given
from kronflow.model.options import OPTIONS, ReadOptions, Settings
from kronflow.model.table import jsonable
from kronflow.model.wording import Note, flags_spelled, spelled
from kronflow.studies.load import load, prepare_study
from kronflow.studies.registry import STUDIES
from kronflow.studies.scenarios.changes import Keys, changed, picked
from kronflow.studies.scenarios.figures import FIGURES_OF, is_over_time, most_unsupplied_mw
from kronflow.studies.scenarios.schema import PROFILE_KEYS, keys_of

_FILE_KEYS = ("p_mw", *(name for name, option in OPTIONS.items() if option.kind == "Data"))
VOIDING_KEYS = ("opf", "loss", "ignore", "units")
"""The options under which a note on the case may cease to hold."""
_ADDED_CONSTRAINTS = ("secure", "emission_price", "emission_cap", "reserve_mw")
"""With any of these, a network's method alone would solve another problem."""
_NO_FILES = [(name, word) for name, option in OPTIONS.items() for word in option.words]


class Job(TypedDict):
    run: int
    settings: Keys
    detailed: bool
    """Whether the record is to hold the study's own files."""


class Record(TypedDict, total=False):
    run: int
    row: dict[str, Any]
    outputs: list[tuple[Any, float]]
    files: dict[str, str]
    unused_columns: dict[str, str]
    """The entries of `reading.column` that none of its tables has, each with its error."""


def failure(job: Job, status: str, reason: str) -> Record:
    return {"run": job["run"], "row": {"status": status, "reason": reason}}


def _case_key(settings: Keys) -> tuple[str, ReadOptions]:
    return settings["case"], with_given(ReadOptions(), settings.get("reading", {}))


class Runner:
    """Opens each case once. Paths are taken from `folder`, that of the scenario file."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._cases: dict[tuple[str, ReadOptions], Case] = {}
        self._headings: dict[tuple[str, ReadOptions], HeadingsRead] = {}

    def path(self, written: str) -> Path:
        return self.folder / os.path.expanduser(written)  # noqa: PTH111 (it never raises)

    def source(self, written: str) -> str | Path:
        """A bare name that is not a file stays a name, so that a misspelt one gets a suggestion."""
        path = self.path(written)
        if written in bundled_names() or written.startswith(("pandapower:", "pglib:")):
            return written
        is_name = written.isalnum() and not (os.path.exists(path) or os.path.exists(written))  # noqa: PTH110
        return written if is_name else path

    def files(self, settings: Keys) -> dict[str, Any]:
        """The files that these settings name, other than the case. Profiles may be a list."""

        def is_file(key: str, value: Any) -> bool:
            is_text = isinstance(value, str) and (key, value.casefold()) not in _NO_FILES
            return is_text and not (key == "loss" and is_equation(value))

        named = {**picked(settings, _FILE_KEYS), "printed": settings.get("printed", {}).get("p_mw")}
        files: dict[str, Any] = {k: self.path(v) for k, v in named.items() if is_file(k, v)}
        if isinstance(several := named.get("profile"), list) and isinstance(several[0], str):
            files["profile"] = [self.path(v) if is_file("profile", v) else v for v in several]
        return files

    def case(self, settings: Keys) -> Case:
        """The case before any change."""
        key = _case_key(settings)
        if key not in self._cases:
            with tracking_headings(self._headings.setdefault(key, HeadingsRead())):
                self._cases[key] = load(self.source(key[0]), **vars(key[1]))
        return self._cases[key]

    def standing_notes(self, settings: Keys) -> list[Note]:
        """Those of the case before any change that still hold under these options."""
        case, options = self.case(settings), {**settings, **self.files(settings)}
        try:
            holding = load(case, **picked(options, VOIDING_KEYS)).notes
        except KronflowError:  # The run's own row has the reason.
            return []
        return [note for note in case.notes if note in holding]

    def solve(self, settings: Keys) -> Any:
        settings = {**settings, **self.files(settings), "export": None}
        return _call(changed(self.case(settings), settings), settings)()

    def run(self, job: Job) -> tuple[Record, Any]:
        """The record, and the study's result or the error that there is none."""
        row: dict[str, Any] = {}
        try:
            with flags_spelled(False):  # A scenario file has keys, and no flags.
                return self._attempt_with_columns(job, row)
        except KronflowError as error:
            record = failure(job, error.status, str(error))
            if error.diagnosis is not None:
                row |= picked(vars(error.diagnosis), ("cause", "shortfall_mw", "surplus_mw"))
            return {**record, "row": jsonable(row | record["row"])}, error
        except Exception as error:
            if os.environ.get("KRONFLOW_DEBUG"):
                raise
            return failure(job, "error", internal_error_words(error)), error

    def _attempt_with_columns(self, job: Job, row: dict[str, Any]) -> tuple[Record, Any]:
        """An entry of `column` may be meant for the files of another run, so it only reports."""
        if not job["settings"].get("reading", {}).get("column"):
            return self._attempt(job, row)
        key = _case_key(job["settings"])
        with tracking_headings(read := HeadingsRead()):
            record, result = self._attempt(job, row)
        read = HeadingsRead(key[1].column, self._headings[key].headings | read.headings)
        record["unused_columns"] = {e: spelled(read.problem(e)) for e in read.missing()}
        return record, result

    def _attempt(self, job: Job, row: dict[str, Any]) -> tuple[Record, Any]:
        """`row` is filled as the run goes, so that a failure keeps what is known by then."""
        files = self.files(job["settings"])
        printed_mw = files.pop("printed", job["settings"].get("printed", {}).get("p_mw"))
        settings = {**job["settings"], **files}
        if "export" in settings:
            settings["export"] = str(self.path(settings["export"]))
        original = self.case(settings)
        case = changed(original, settings)
        row |= _unsupplied(case)
        row["note"] = _added(case.notes, original)

        call = _call(case, settings)
        result = call()
        row["note"] = _added([*case.notes, *getattr(result, "notes", ())], original)
        if "period" in call.keywords:
            case = prepare_study(_study(settings), case, call.keywords)[0]
            row |= _unsupplied(case)
        elif "unsupplied_mw" in row and (
            picked(call.keywords, PROFILE_KEYS) or is_over_time(result)
        ):
            row["unsupplied_mw"] = most_unsupplied_mw(result)
        row |= {"status": "done", **FIGURES_OF[_study(settings)](result)}
        if printed_mw is not None:
            row["distance_mw"] = _distance_mw(case, result, printed_mw)
        if "repeats" in settings:
            row["seconds"] = _least_seconds(case, settings, result)
        record: Record = {"run": job["run"], "row": jsonable(row)}
        if (p_mw := _outputs(result)) is not None and p_mw.ndim == 1:
            record["outputs"] = jsonable(list(zip(case.fleet.labels, p_mw, strict=True)))
        if job["detailed"]:
            extra = result.case_files() if hasattr(result, "case_files") else {}
            record["files"] = export.result_files(result) | extra
        return record, result


def _added(notes: Iterable[Note], original: Case) -> str:
    new = (note for note in notes if note not in original.notes and note.code != "ignored")
    return " ".join(dict.fromkeys(new))


def _unsupplied(case: Case) -> dict[str, float]:
    """The column of a case that has a network, even if the study leaves the network out."""
    network = case.history().network
    return {} if network is None else {"unsupplied_mw": float(sum(network.unsupplied_mw.values()))}


def _study(settings: Keys) -> str:
    return settings.get("study", "dispatch")


def _call(case: Case, settings: Keys) -> partial[Any]:
    options = picked(settings, keys_of(_study(settings), has_period="period" in settings))
    return partial(STUDIES[_study(settings)].function, case, **options)


def _outputs(result: Any) -> np.ndarray | None:
    table = getattr(result, "unit_table", None)
    if table is not None and "p_mw" in table.columns:
        return np.asarray(table["p_mw"], dtype=float)
    return getattr(result, "p_mw", None)


def _distance_mw(case: Case, result: Any, printed: Any) -> float:
    """The largest difference of one output from its printed value."""
    ours, theirs = (
        _outputs(result),
        read_dispatch(printed, case.fleet.named_labels, case.reading)[1],
    )
    if ours is None or ours.shape != theirs.shape:
        raise InputError(
            "printed.p_mw must have one output for each unit and period of the result."
        )
    return float(np.abs(ours - theirs).max())


def _least_seconds(case: Case, settings: Keys, result: Any) -> float:
    """A network dispatch is timed without its check, which would hide the methods' differences."""
    call = _call(case, settings)
    plain = not any(settings.get(key) not in (None, []) for key in _ADDED_CONSTRAINTS)
    if _study(settings) == "dispatch" and case.network is not None and plain:
        from kronflow.network.solution import solve_network

        call = partial(solve_network, case, result.method, with_given(Settings(), settings))
    times = []
    for _ in range(settings["repeats"]):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)
