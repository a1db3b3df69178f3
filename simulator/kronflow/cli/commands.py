"""The commands. Each only passes its options to the function of the same purpose."""

from pathlib import Path
from typing import Annotated, Any

import typer

import kronflow
from kronflow.cli import options
from kronflow.cli.running import deliver, study

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

_AT = "stock|optimum|FILE"
_Profile = Annotated[
    str | None, typer.Option(metavar="FILE|own", help="The load over time; own is the case's.")
]
_FullCheck = Annotated[
    bool, typer.Option("--full-check", help="Run pandapower on every period, not on a sample.")
]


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


@app.command("list")
def list_bundled(
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the lists there.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files.")] = False,
) -> None:
    """The bundled systems and scenarios, and the methods."""
    from kronflow.studies.catalogue import catalogue

    deliver(catalogue(), as_json, out, overwrite)


@app.command()
@study(options.METHOD)
def dispatch(
    case: Any,
    method: options.Method = "auto",
    reference: options.Reference = "slack",
    **settings: Any,
) -> Any:
    """The cheapest dispatch, with its prices and its check."""
    return kronflow.dispatch(case, method=method, reference=reference, **settings)


@app.command()
@study()
def factors(
    case: Any,
    at: Annotated[
        str | None, typer.Option(metavar=_AT, help="The dispatch; stock if the case has one.")
    ] = None,
    jacobian: options.Jacobian = "newton",
    reference: options.Reference = "slack",
) -> Any:
    """Penalty factors and incremental losses of every bus."""
    return kronflow.penalty_factors(case, at=at, jacobian=jacobian, reference=reference)


@app.command()
@study()
def losses(
    case: Any,
    method: Annotated[
        str, typer.Option(metavar="taylor|kron|fit", help="How to derive it.")
    ] = "taylor",
    at: Annotated[str, typer.Option(metavar=_AT, help="The base point.")] = "optimum",
    spread: Annotated[float, typer.Option(metavar="X", help="Test outputs within 1 +- X.")] = 0.2,
    samples: Annotated[int, typer.Option(metavar="N", help="Power flows to test against.")] = 200,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the samples.")] = 0,
    base_mva: Annotated[
        float | None, typer.Option(metavar="MVA", help="Print and write per unit on this base.")
    ] = None,
) -> Any:
    """B coefficients of a network, with their accuracy.

    --out writes a fleet case with the formula, and the formula as JSON and MATLAB text.
    """
    return kronflow.loss_formula(
        case, method=method, at=at, spread=spread, samples=samples, seed=seed, base_mva=base_mva
    )


@app.command()
@study(options.METHOD)
def audit(
    case: Any,
    outputs: Annotated[str, typer.Argument(metavar="DISPATCH", help="A table with unit and p_mw.")],
    tolerance: Annotated[
        float | None,
        typer.Option(metavar="MW", help="What to forgive; by default, printed rounding."),
    ] = None,
    profile: _Profile = None,
    full_check: _FullCheck = False,
    **settings: Any,
) -> Any:
    """Recompute anyone's dispatch or schedule, and list what it breaks."""
    return kronflow.audit(
        case, outputs, profile=profile, tolerance_mw=tolerance, full_check=full_check, **settings
    )


@app.command()
@study(options.METHOD)
def compare(
    case: Any,
    methods: Annotated[str | None, typer.Option(metavar="LIST", help="Only these methods.")] = None,
    profile: _Profile = None,
    **settings: Any,
) -> Any:
    """Every method that applies, side by side."""
    return kronflow.compare(case, methods=methods, profile=profile, **settings)


@app.command()
@study(options.METHOD)
def schedule(
    case: Any,
    profile: _Profile = "own",
    method: options.Method = "auto",
    window: Annotated[
        int | None, typer.Option(metavar="N", help="The most periods to optimise at once.")
    ] = None,
    first_loss: Annotated[
        float | None, typer.Option(metavar="MW", help="The first period's loss, for direct.")
    ] = None,
    full_check: _FullCheck = False,
    **settings: Any,
) -> Any:
    """The cheapest dispatch over time, with ramps.

    The default optimises all periods together. Any other method goes period by period.
    """
    return kronflow.schedule(
        case,
        profile,
        method=method,
        window=window,
        first_loss_mw=first_loss,
        full_check=full_check,
        **settings,
    )


@app.command()
@study(options.METHOD)
def curve(
    case: Any,
    method: options.Method = "auto",
    points: Annotated[int, typer.Option(metavar="N", help="Evenly spaced demands to solve.")] = 41,
    **settings: Any,
) -> Any:
    """Dispatch, cost and lambda for every reachable demand."""
    return kronflow.cost_curve(case, method=method, points=points, **settings)


@app.command()
def run(
    scenarios: Annotated[
        list[str], typer.Argument(metavar="SCENARIO...", help="A TOML file, or a bundled name.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write there, not to results/NAME.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace results.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page with figures.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Use at most N cores; by default, all.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster instead.")
    ] = None,
) -> int:
    """Run scenario files: studies and sweeps. An unfinished sweep resumes."""
    from kronflow.cli.scenarios import run_scenarios

    return run_scenarios(
        scenarios, out, report, workers, scheduler, overwrite=overwrite, as_json=as_json
    )
