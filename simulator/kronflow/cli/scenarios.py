"""`kronflow run`: choose a folder for each scenario, run it, and write and print its results."""

import json
from collections.abc import Sequence
from pathlib import Path

from kronflow.cli.running import progress_display, refuse_to_overwrite
from kronflow.io.reading import Reading
from kronflow.model.errors import InputError, KronflowError
from kronflow.model.options import DEFAULT_OPTIONS
from kronflow.model.table import FORMAT_VERSION
from kronflow.studies.scenarios.file import read_scenario
from kronflow.studies.scenarios.run import run
from kronflow.studies.scenarios.sweep_folder import require_free

DEFAULT_FOLDER = Path("results")


class _InterruptedError(KronflowError):
    """Ctrl-C. The message says which results were kept."""

    status = "interrupted"
    exit_code = 130


def run_scenarios(
    sources: Sequence[str],
    out: Path | None,
    report: Path | None,
    workers: int | None,
    scheduler: str | None,
    *,
    overwrite: bool,
    as_json: bool,
) -> int:
    """If there are several scenarios, each gets its own subfolder and its own report."""
    reading, scenarios = Reading(DEFAULT_OPTIONS), []
    for source in sources:
        with reading.carrying_on():
            scenarios.append(read_scenario(source))
    reading.raise_faults()
    alone, places = len(scenarios) == 1, {}
    for name in (scenario.name for scenario in scenarios):
        if name in places:
            raise InputError(f"Two scenarios are called {name}. Rename one, or run them apart.")
        folder = out if out and alone else (out or DEFAULT_FOLDER) / name
        page = report if alone or not report else report.parent / f"{report.stem}-{name}.html"
        require_free(folder, overwrite=overwrite)
        refuse_to_overwrite(None, page, overwrite)
        places[name] = folder, page

    documents, code = [], 0
    for scenario in scenarios:
        folder, page = places[scenario.name]
        try:
            with progress_display() as progress:
                result = run(
                    scenario,
                    out=folder,
                    overwrite=overwrite,
                    workers=workers,
                    scheduler=scheduler,
                    progress=progress,
                )
        except KeyboardInterrupt as stop:
            raise _InterruptedError(str(stop) or "Interrupted.") from None
        if page is not None:
            from kronflow.report.page import write_report

            try:
                write_report(result, page, overwrite=overwrite)
            except KronflowError as error:
                raise error.within(f"The results are in {folder}, but not their report") from None
        if as_json:
            documents.append(result.to_dict() | {"folder": str(folder)})
        else:
            print(result if scenario is scenarios[0] else f"\n{result}", flush=True)
        code = code or result.exit_code
    if as_json:
        several = {"format_version": FORMAT_VERSION, "scenarios": documents}
        print(json.dumps(documents[0] if alone else several))
    return code
