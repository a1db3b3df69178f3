"""Run a scenario: one study, or a sweep of many."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from kronflow.io import export
from kronflow.io.reading import refusal
from kronflow.model.errors import InputError, KronflowError
from kronflow.model.given import require_number
from kronflow.model.options import Option
from kronflow.model.progress import Progress
from kronflow.model.table import Table
from kronflow.studies.scenarios.file import Scenario, merged, read_scenario
from kronflow.studies.scenarios.job import VOIDING_KEYS, Job, Record, Runner
from kronflow.studies.scenarios.result import MOST_DETAILED_RUNS, ScenarioResult
from kronflow.studies.scenarios.sweep_dask import connect, work_on_cluster
from kronflow.studies.scenarios.sweep_folder import Journal, require_free
from kronflow.studies.scenarios.sweep_local import WorkerPool, local_cores
from kronflow.studies.scenarios.sweep_plan import SweepPlan, make_plan

_MOST_WORKERS = 1024


def run(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> ScenarioResult:
    """Run a scenario: a study, or a sweep of studies, that a TOML file describes.

    Args:
        scenario: The file, or the name of a bundled scenario. docs/scenarios.md has the format.
        out: A folder for the results, in which an unfinished sweep also resumes. Without it,
            nothing is written.
        overwrite: Replace finished results, or an unfinished sweep whose inputs have changed.
        workers: The most processes to use. The default is every core, or one for timed runs.
        scheduler: The address of a Dask scheduler, to use in place of the local cores.
        progress: Called as runs finish.

    Returns:
        The table `runs`, with a row of the main figures for each run.

    Raises:
        InputError: With all faults of the scenario. A run that fails is a row with its reason,
            unless it is the only one.
    """
    if workers is not None:
        require_number(Option("--workers N", "", at_least=1, kind="int"), workers)
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers for the local cores or --scheduler, not both.")
    read = scenario if isinstance(scenario, Scenario) else read_scenario(scenario)
    folder = None if out is None else Path(out).expanduser()
    if folder is not None:
        require_free(folder, overwrite=overwrite)
    runner = Runner(read.path.absolute().parent)

    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connect(scheduler))
        pool = stack.enter_context(closing(_pool(read, runner, 1 if client else workers)))
        plan = make_plan(read, runner)
        journal = None
        if folder is not None:
            journal = Journal(folder, plan.provenance, overwrite=overwrite)
            stack.callback(journal.close)
            stack.callback(pool.close)  # Workers deliver their last records first.
        sweep = _Sweep(read, plan, runner, journal)
        if client is None:
            steps = pool.work(sweep.jobs, sweep.do, sweep.keep)
        else:
            digests = dict(list(plan.provenance["inputs"].items())[1:])
            steps = work_on_cluster(client, runner.folder, digests, sweep.jobs, sweep.keep)
        # One thread here as in the workers, so that each gives the same last digits.
        with threadpool_limits(1), _noting_ctrl_c(sweep.interrupted):
            try:
                for _ in steps:
                    if progress is not None:
                        progress(Progress(read.name, len(sweep.records), len(plan.settings)))
            except KeyboardInterrupt:
                pool.close()
                raise KeyboardInterrupt(sweep.give_up()) from None
    return sweep.finish()


def _pool(scenario: Scenario, runner: Runner, workers: int | None) -> WorkerPool:
    first = scenario.runs[0]
    for values in scenario.sweep.values():
        first = merged(first, values[0][1])
    timed = "repeats" in first or any("repeats" in run for run in scenario.runs)
    count = min(workers or (1 if timed else local_cores()), _MOST_WORKERS)
    return WorkerPool(count, scenario.size, runner.folder, first)


@contextmanager
def _noting_ctrl_c(interrupted: threading.Event) -> Iterator[None]:
    """A search answers Ctrl-C with its best so far, which must not pass for a finished run."""
    before = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(before):
        yield
        return

    def note(number: int, frame: Any) -> None:
        interrupted.set()
        before(number, frame)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


class _Sweep:
    def __init__(
        self, scenario: Scenario, plan: SweepPlan, runner: Runner, journal: Journal | None
    ) -> None:
        self._scenario, self._plan, self._runner, self._journal = scenario, plan, runner, journal
        self._small = len(plan.settings) <= MOST_DETAILED_RUNS
        self._results: dict[int, Any] = {}
        self.interrupted = threading.Event()
        self.records: dict[int, Record] = dict(journal.earlier) if journal else {}
        self.jobs = [
            Job(run=run, settings=settings, detailed=self._small and journal is not None)
            for run, settings in enumerate(plan.settings, 1)
            if run not in self.records
        ]

    def do(self, job: Job) -> Record:
        record, result = self._runner.run(job)
        if self.interrupted.is_set():
            raise KeyboardInterrupt
        if self._small:
            self._results[job["run"]] = result
        return record

    def keep(self, records: Sequence[Record]) -> None:
        if self._journal is not None:
            self._journal.append(records)
        self.records |= {record["run"]: record for record in records}

    def give_up(self) -> str:
        """Say what is kept. With no run done, nothing is left behind."""
        words = f"Interrupted after {len(self.records)} of {len(self._plan.settings)} runs."
        if self._journal is None:
            return words
        if not self.records:
            self._journal.discard()
            return words
        return f"{words} They are kept in {self._journal.folder}; run it again to resume."

    def finish(self) -> ScenarioResult:
        scenario, plan, journal = self._scenario, self._plan, self._journal
        if (error := self._total_failure()) is not None:
            if journal is not None:
                journal.discard()
            raise error
        ordered = [self.records[run] for run in range(1, len(plan.settings) + 1)]
        keys = ("case", "reading", *VOIDING_KEYS)
        cases = {repr([s.get(key) for key in keys]): s for s in plan.settings}.values()
        notes = dict.fromkeys(note for s in cases for note in self._runner.standing_notes(s))
        result = ScenarioResult(
            name=scenario.name,
            title=scenario.title,
            table=plan.table(self.records),
            swept=plan.swept,
            output_table=_output_table(ordered),
            notes=tuple(notes),
            provenance=plan.provenance,
            find_result=self._result,
        )
        if journal is None:
            return result
        details = {
            f"run-{record['run']}/{name}": text
            for record in ordered
            for name, text in record.get("files", {}).items()
        }
        journal.finish(export.result_files(result) | {"scenario.toml": scenario.text} | details)
        return replace(result, folder=journal.folder, resumed=len(journal.earlier))

    def _result(self, run: int) -> Any:
        if run not in self._results:
            self._results[run] = self._runner.solve(self._plan.settings[run - 1])
        return self._results[run]

    def _total_failure(self) -> KronflowError | None:
        """A lone run fails as its study does, and a scenario that no run accepts is bad input."""
        rows: list[Mapping[str, Any]] = [record["row"] for record in self.records.values()]
        if all(row["status"] == "bad_input" for row in rows):
            return refusal(self.records[1]["row"]["reason"], self._scenario.path)
        unused = [r["unused_columns"] for r in self.records.values() if "unused_columns" in r]
        for entry, problem in unused[0].items() if len(unused) == len(rows) else ():
            if all(entry in others for others in unused):
                return refusal(problem, self._scenario.path)
        lone = self._results.get(1)
        return lone if len(rows) == 1 and isinstance(lone, KronflowError) else None


def _output_table(records: Sequence[Record]) -> Table:
    rows = [(record["run"], *pair) for record in records for pair in record.get("outputs", ())]
    return Table({name: [row[k] for row in rows] for k, name in enumerate(("run", "unit", "p_mw"))})
