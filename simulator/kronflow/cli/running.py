"""What every study command does around its one call: load the case, show progress, deliver."""

import inspect
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kronflow.cli import options

if TYPE_CHECKING:
    from kronflow.model.display import Presentable
    from kronflow.model.problem import Progress
    from kronflow.studies.case import Case

_FILE_OPTIONS = ("case", "units", "loss", "profile", "outputs", "at")
_RESULT_NAMES = (
    *("result", "units", "buses", "branches", "rounds", "periods", "outputs", "prices"),
    *("ramp_prices", "violations", "samples", "curve", "methods", "case", "loss", "formula"),
)


def study(
    *groups: Sequence[inspect.Parameter],
) -> Callable[[Callable[..., Any]], Callable[..., int]]:
    """Make a command of `function(case, its own options, **settings)`, which returns a result."""

    def decorate(function: Callable[..., Any]) -> Callable[..., int]:
        def command(**given: Any) -> int:
            output = _take(given, (*options.OUTPUT, *options.REPORT))
            _refuse_to_replace_inputs(given, output["out"])
            refuse_to_overwrite(output["out"], output["report"], output["overwrite"])
            case = _load(given)
            with progress_display() as progress:
                result = function(case, **given, **({"progress": progress} if groups else {}))
            deliver(result, **output)
            return int(getattr(result, "exit_code", 0))

        declared = list(inspect.signature(function).parameters.values())[1:]
        own = [parameter for parameter in declared if parameter.kind != parameter.VAR_KEYWORD]
        shared = [options.CASE, *groups, options.OUTPUT, options.REPORT, options.READING]
        parameters = [options.CASE_ARGUMENT, *own, *(p for group in shared for p in group)]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in parameters}
        command.__name__, command.__doc__ = function.__name__, function.__doc__
        return command

    return decorate


def refuse_to_overwrite(out: Path | None, report: Path | None, overwrite: bool) -> None:
    """Before the work is done, not after."""
    from kronflow.model.errors import InputError

    if report and report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is an HTML page, so {report} should end in .html.")
    for path in (report, out and out / "result.json"):
        if path and not overwrite and path.exists():
            raise InputError(f"{path} is already there. Choose another name, or add --overwrite.")


def deliver(
    result: "Presentable",
    as_json: bool,
    out: Path | None,
    overwrite: bool,
    report: Path | None = None,
) -> None:
    if out is not None:
        from kronflow.io import export

        extra = result.case_files() if hasattr(result, "case_files") else {}
        export.write_files(out, export.result_files(result) | extra, overwrite=overwrite)
    if report is not None:
        from kronflow.report.page import write_report

        write_report(result, report, overwrite=overwrite)
    print(json.dumps(result.to_dict()) if as_json else result)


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


def _take(given: dict[str, Any], group: Sequence[inspect.Parameter]) -> dict[str, Any]:
    return {parameter.name: given.pop(parameter.name) for parameter in group}


def _load(given: dict[str, Any]) -> "Case":
    from kronflow.studies.case import load

    changes = _take(given, (*options.CASE, *options.READING))
    changes["line_limits"] = not changes.pop("no_line_limits")
    for name in ("ignore", "ignore_columns"):  # Each may be repeated.
        changes[name] = ",".join(changes[name] or ()) or None
    return load(given.pop("case"), **changes)


def _refuse_to_replace_inputs(given: dict[str, Any], out: Path | None) -> None:
    """Results have the names of input tables, such as units.csv, so not even --overwrite may."""
    from kronflow.model.errors import InputError

    for name in _FILE_OPTIONS:
        if out is not None and os.path.exists(given.get(name) or ""):  # noqa: PTH110 (never raises)
            source = Path(given[name]).resolve()
            if out.resolve() == (
                source.parent
                if source.stem.lower() in _RESULT_NAMES and source.is_file()
                else source
            ):
                raise InputError(f"--out would replace the input {given[name]}. Write elsewhere.")
