"""Run a study from the command line: protect existing files, show progress, write and print."""

import inspect
import json
import os
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kronflow.cli.parameters import as_keyword, study_parameters
from kronflow.model.errors import InputError
from kronflow.model.options import OPTIONS
from kronflow.studies.registry import STUDIES

if TYPE_CHECKING:
    from kronflow.model.display import Presentable
    from kronflow.model.progress import Progress

_FILE_OPTIONS = ("case", "p_mw", *(o.name for o in OPTIONS.values() if o.kind == "Data"))
_RESULT_NAMES = (
    *("result", "units", "buses", "branches", "rounds", "periods", "outputs", "prices"),
    *("ramp_prices", "violations", "samples", "curve", "methods", "case", "loss", "formula"),
)


def study_command(study: str) -> Callable[..., int]:
    def command(as_json: bool, out: Path | None, report: Path | None, **given: Any) -> int:
        overwrite = given.pop("overwrite")
        given |= {k: as_keyword(OPTIONS[k], value) for k, value in given.items() if k in OPTIONS}
        given |= {"overwrite": overwrite} if given.get("export") else {}
        _refuse_to_replace_inputs(given, out, _RESULT_NAMES)
        refuse_to_overwrite(out, report, overwrite)
        with ExitStack() as writing:
            with progress_display() as progress:
                if out or report:
                    from kronflow.io.export import written_together

                    writing.enter_context(written_together(overwrite=overwrite))
                result = STUDIES[study].function(**given, progress=progress)
                result.work_out_extras()
            if out is not None:  # Some tables are known only now, such as a schedule's storage.
                _refuse_to_replace_inputs(given, out, result.tables())
            write_result(result, out, report, overwrite)
        print_result(result, as_json)
        return int(getattr(result, "exit_code", 0))

    parameters = study_parameters(study)
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in parameters}
    return command


def refuse_to_overwrite(out: Path | None, report: Path | None, overwrite: bool) -> None:
    """Called before the study runs, so that no work is wasted."""
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is an HTML page, so {report} should end in .html.")
    for path in (report, out and out / "result.json"):
        if path and not overwrite and path.exists():
            raise InputError(f"{path} is already there. Choose another name, or add --overwrite.")


def print_result(result: "Presentable", as_json: bool) -> None:
    print(json.dumps(result.to_dict()) if as_json else result)


def write_result(
    result: "Presentable", out: Path | None, report: Path | None, overwrite: bool
) -> None:
    if out is not None:
        from kronflow.io import export

        extra = result.case_files() if hasattr(result, "case_files") else {}
        export.write_files(out, export.result_files(result) | extra, overwrite=overwrite)
    if report is not None:
        from kronflow.report.page import write_report

        write_report(result, report, overwrite=overwrite)


@contextmanager
def progress_display() -> Iterator["Callable[[Progress], None] | None"]:
    if not sys.stderr.isatty():
        yield None
        return
    from kronflow.cli.progress import ProgressBar

    bar = ProgressBar()
    try:
        yield bar.show
    finally:
        bar.close()


def _refuse_to_replace_inputs(
    given: dict[str, Any], out: Path | None, written: Collection[str]
) -> None:
    """Results have the names of input tables, such as units.csv, and must never replace one."""
    export, values = given.get("export") or "", (given.get(name) or "" for name in _FILE_OPTIONS)
    for named in (v for value in values for v in (value if isinstance(value, list) else [value])):
        if os.path.exists(export) and os.path.exists(named) and Path(export).samefile(named):  # noqa: PTH110
            raise InputError(f"--export would replace the input {named}. Write elsewhere.")
        if out is not None and os.path.exists(named):  # noqa: PTH110 (never raises)
            source = Path(named).resolve()
            clashes = source.stem.lower() in written and source.is_file()
            if out.resolve() == (source.parent if clashes else source):
                raise InputError(f"--out would replace the input {named}. Write elsewhere.")
