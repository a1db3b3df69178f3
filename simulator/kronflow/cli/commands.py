"""The commands. Each only passes its options to the function of the same purpose."""

from pathlib import Path
from typing import Annotated

import typer

import kronflow
from kronflow.cli.help_text import GroupedCommand
from kronflow.cli.parameters import AsJson, Out, Overwrite, Report
from kronflow.cli.running import print_result, study_command, write_result
from kronflow.studies.registry import STUDIES

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"kronflow {kronflow.__version__}")
        raise typer.Exit


@app.callback(invoke_without_command=True, context_settings={"help_option_names": ["-h", "--help"]})
def overview(
    context: typer.Context,
    _: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Network-aware economic dispatch, checked by AC power flow. Try: kronflow dispatch ieee30

    Exit codes: 0 done, 1 an audit failed, 2 bad input, 3 infeasible, 4 did not converge.
    """
    if context.invoked_subcommand is None:
        print(context.get_help())


@app.command("list", cls=GroupedCommand)
def list_bundled(as_json: AsJson = False, out: Out = None, overwrite: Overwrite = False) -> None:
    """List the bundled systems and scenarios, and the methods."""
    from kronflow.studies.catalogue import catalogue

    listed = catalogue()
    write_result(listed, out, None, overwrite)
    print_result(listed, as_json)


for name, study in STUDIES.items():
    app.command(name, cls=GroupedCommand, help=study.summary)(study_command(name))


@app.command(cls=GroupedCommand)
def run(
    scenarios: Annotated[
        list[str], typer.Argument(metavar="SCENARIO...", help="A TOML file, or a bundled name.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write to this folder instead of results/NAME."),
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    report: Report = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Use at most N cores; by default, all.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
) -> int:
    """Run scenario files: studies and sweeps. An unfinished sweep resumes."""
    from kronflow.cli.scenarios import run_scenarios

    return run_scenarios(
        scenarios, out, report, workers, scheduler, overwrite=overwrite, as_json=as_json
    )
