"""What programs rely on: names, arguments, flags, JSON keys and the attributes of results.

`python surface.py FOLDER`, with a release's checkout on the path, records that release there.
"""

import contextlib
import inspect
import io
import json
import re
import sys
from pathlib import Path

import typer.main

import kronflow as kf
from kronflow import report
from kronflow.cli.commands import app
from kronflow.cli.main import run

COMMANDS = [
    "list",
    "dispatch saadat5",
    "dispatch gaing6",
    "dispatch ieee30 --load-scale 1.3",
    "dispatch saadat5 --load-scale 9",
    "factors saadat5",
    "losses saadat5 --samples 20",
    "audit saadat5 {stored}/dispatch/result.json",
    "audit gaing6 {stored}/schedule/outputs.csv --ignore zones",
    "compare saadat5",
    "curve sinha3 --ignore valves --points 3",
    "schedule gaing6 --ignore zones",
    "schedule saadat5 --profile {stored}/profile.csv",
    "run {stored}/scenario/scenario.toml --out {scratch}",
]
SCENARIO = """format_version = 1
case = "saadat5"
unit.2.c1 = 6.5
branch.1.limit_mw = 30
reading.decimal = "point"

[sweep]
load_scale = { from = 0.9, to = 1.0, step = 0.1 }
method = ["newton", "cfs"]
"""


def printed(line):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        code = run([*line, "--json"])
    return code, json.loads(out.getvalue())


def answer(command, stored, scratch):
    """The exit code, every path of keys in the JSON, and the cost."""
    code, document = printed(
        [word.format(stored=stored, scratch=scratch) for word in command.split()]
    )
    return {"code": code, "keys": sorted(set(_paths(document))), "cost": document.get("cost")}


def _paths(value, above=""):
    if isinstance(value, list):
        for item in value:
            yield from _paths(item, above)
    elif isinstance(value, dict) and not above.endswith(("inputs", "versions", "_mw")):
        for key, item in value.items():
            yield f"{above}.{key}"
            yield from _paths(item, f"{above}.{key}")


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(o for p in c.params for o in p.opts if o[0] == "-")
        for name, c in commands.items()
    }


def arguments():
    """Of each public function: those that may be given by position, then all by name."""
    public = {name: getattr(home, name) for home in (kf, report) for name in home.__all__}
    found = {}
    for name, function in public.items():
        given = inspect.signature(function).parameters if inspect.isfunction(function) else {}
        found[name] = {
            "positional": [n for n, p in given.items() if p.kind == p.POSITIONAL_OR_KEYWORD],
            "named": [n for n, p in given.items() if p.kind != p.VAR_KEYWORD],
        }
    return found


def attributes():
    dispatch = kf.dispatch("saadat5")
    results = {
        "load": kf.load("saadat5"),
        "dispatch": dispatch,
        "check": dispatch.check,
        "factors": kf.penalty_factors("saadat5"),
        "losses": kf.loss_formula("saadat5", samples=5),
        "audit": kf.audit("saadat5", dispatch),
        "compare": kf.compare("sinha3", methods="global"),
        "curve": kf.cost_curve("sinha3", ignore="valves", points=3),
        "schedule": kf.schedule("saadat5", [140, 150]),
    }
    return {name: [a for a in dir(result) if a[0] != "_"] for name, result in results.items()}


def examples(pages):
    """The Python blocks of each page of a manual."""
    for page in pages:
        if blocks := re.findall(r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S):
            yield page.stem, "\n".join(blocks)


def record(folder, manual):
    folder.mkdir(parents=True)
    (folder / "profile.csv").write_text("period,demand_mw\n1,140\n2,150\n")
    (folder / "written.toml").write_text(SCENARIO)
    for line in (
        "dispatch saadat5 --out {}/dispatch",
        "schedule gaing6 --ignore zones --out {}/schedule",
        "losses saadat5 --samples 5 --out {}/losses",
        "losses saadat5 --samples 5 --base-mva 100 --out {}/losses_per_unit",
        "run {}/written.toml --out {}/scenario",
    ):
        printed([word.format(folder) for word in line.split()])
    answers = {command: answer(command, folder, folder / "scratch") for command in COMMANDS}
    for path in sorted([*folder.glob("scratch/**/*"), *folder.glob("scenario/run-*/*")])[::-1]:
        path.unlink() if path.is_file() else path.rmdir()
    (folder / "written.toml").unlink()
    surface = {"flags": flags(), "arguments": arguments(), "attributes": attributes()}
    (folder / "surface.json").write_text(json.dumps(surface | {"answers": answers}) + "\n")
    (folder / "examples").mkdir()
    for name, text in examples([manual / "README.md", *sorted(manual.glob("docs/*.md"))]):
        (folder / "examples" / f"{name}.txt").write_text(text, "utf-8")


if __name__ == "__main__":
    record(Path(sys.argv[1]), Path(kf.__file__).parents[2])
