"""The options that several commands share, each declared once."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer


def _option(name: str, kind: Any, flag: str, metavar: str | None, words: str) -> inspect.Parameter:
    declared = typer.Option(flag, metavar=metavar, help=words, show_default=False)
    default, kind = (False, bool) if kind is bool else (None, kind | None)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, declared]
    )


CASE_ARGUMENT = inspect.Parameter(
    "case",
    inspect.Parameter.POSITIONAL_OR_KEYWORD,
    annotation=Annotated[
        str,
        typer.Argument(
            metavar="CASE",
            help="A bundled name, pandapower:NAME, pglib:NAME, a .m, .mat or pandapower .json "
            "file, a folder or workbook of tables, or a table of units.",
        ),
    ],
)
CASE = (
    _option(
        "demand_mw",
        float,
        "--demand",
        "MW",
        "The total demand; a network's loads are scaled to it.",
    ),
    _option("load_scale", float, "--load-scale", "X", "Scale the P and Q of all loads."),
    _option("q_scale", float, "--q-scale", "Y", "Scale Q by this factor instead."),
    _option("ignore", list[str], "--ignore", "LIST", "Any of losses,ramps,zones,valves."),
    _option("no_line_limits", bool, "--no-line-limits", None, "Report overloads, but allow them."),
    _option("flow_limit", str, "--flow-limit", "mva|mw|current", "What branch ratings limit."),
    _option(
        "enforce_q_limits",
        bool,
        "--enforce-q-limits",
        None,
        "Units at a reactive limit give up their voltage.",
    ),
    _option(
        "units", str, "--units", "FILE", "Give named units zones, valves, ramps, limits or costs."
    ),
    _option("loss", str, "--loss", "FILE", "Use this loss formula in place of the case's losses."),
)
METHOD = (
    _option(
        "jacobian", str, "--jacobian", "newton|fast-decoupled", "The Jacobian of cfs and icfs."
    ),
    _option("time_limit", float, "--time-limit", "S", "Stop a search and return the best so far."),
    _option("gap", float, "--gap", "X", "Stop a search at this relative gap (1e-6)."),
    _option("seed", int, "--seed", "N", "The seed of a random search (0)."),
    _option("max_rounds", int, "--max-rounds", "N", "Give up after this many rounds."),
    _option("sigma", float, "--sigma", "X", "The factor of icfs (1)."),
    _option("step_mw", float, "--step", "MW", "The step of sequential (1)."),
    _option("nu", float, "--nu", "X", "The factor of msl (scanned unless given)."),
)
READING = (
    _option(
        "decimal", str, "--decimal", "point|comma", "The decimal mark, where a file leaves it open."
    ),
    _option("encoding", str, "--encoding", "NAME", "The code page of text that is not Unicode."),
    _option(
        "date_order", str, "--date-order", "dmy|mdy|ymd", "How to read dates such as 01/02/2025."
    ),
    _option(
        "abc", str, "--abc", "ORDER", "Cost columns a, b, c: constant-first or quadratic-first."
    ),
    _option(
        "loss_base_mva",
        float,
        "--loss-base-mva",
        "MVA",
        "The base of a B matrix that states none; 1 for MW.",
    ),
    _option("ignore_columns", list[str], "--ignore-columns", "LIST", "Columns to leave unread."),
    _option("timezone", str, "--timezone", "ZONE", "The zone of time stamps without an offset."),
    _option("period_hours", float, "--period-hours", "H", "The length of numbered periods (1)."),
)
OUTPUT = (
    _option("as_json", bool, "--json", None, "Print one JSON object, and nothing else."),
    _option("out", Path, "--out", "DIR", "Write the result there, as JSON and CSV."),
    _option("overwrite", bool, "--overwrite", None, "Replace files that are already there."),
)
REPORT = (_option("report", Path, "--report", "FILE.html", "Write a page with figures."),)

Method = Annotated[
    str, typer.Option(metavar="NAME", help="See `kronflow list`; auto takes the best.")
]
Jacobian = Annotated[
    str,
    typer.Option(metavar="newton|fast-decoupled", help="The Jacobian behind the penalty factors."),
]
Reference = Annotated[
    str,
    typer.Option(metavar="slack|load|BUS", help="What factors and price parts are measured from."),
]
