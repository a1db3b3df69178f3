"""The options' declarations, as Typer wants them."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

from kronflow.model.options import OPTIONS, Option, options_of

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Write JSON and CSV files to this folder.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help=OPTIONS["overwrite"].help)]
Report = Annotated[
    Path | None,
    typer.Option(metavar="FILE.html", help="Write an HTML report with figures and tables."),
]
_CASE = typer.Argument(
    metavar="CASE",
    help="A bundled name, pandapower:NAME, pglib:NAME, a .m, .mat, .raw or pandapower .json file, "
    "a folder or workbook of tables, or a table of units.",
)
_DISPATCH = typer.Argument(metavar="DISPATCH", help="A table with the columns unit and p_mw.")
_TYPES: dict[str, Any] = {"bool": bool, "int": int, "float": float, "Names": list[str]}


def study_parameters(study: str) -> list[inspect.Parameter]:
    """An option that is not given is None, so that the study's own default applies."""
    arguments = {"case": _CASE} | ({"p_mw": _DISPATCH} if study == "audit" else {})
    declared: list[tuple[str, Any, Any]] = []
    own = [o for o in options_of(study) if o.flag and o.name != "overwrite"]
    declared += [(name, Annotated[str, given], ...) for name, given in arguments.items()]
    declared += [(o.name, _annotation(o), None) for o in own]
    declared += [("as_json", AsJson, False), ("out", Out, None), ("report", Report, None)]
    declared += [("overwrite", Overwrite, False)]
    return [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=kind, default=default)
        for name, kind, default in declared
    ]


def as_keyword(option: Option, value: Any) -> Any:
    if option.kind == "bool":
        return not option.flag.startswith("--no-") if value else None
    if option.name == "profile":
        return value[0] if value and len(value) == 1 else value or None
    is_list = option.usage.endswith(" LIST")  # It may be repeated, and may contain commas.
    return ",".join(value) if value and is_list else value


def _annotation(option: Option) -> Any:
    shown = option.default not in (None, ()) and option.kind != "bool"
    words = f"{option.help} [default: {option.default}]" if shown else option.help
    flag = typer.Option(option.flag, metavar=option.metavar or None, help=words, show_default=False)
    kind = list[str] if option.name == "profile" else _TYPES.get(option.kind, str)
    return Annotated[kind | None, flag]
