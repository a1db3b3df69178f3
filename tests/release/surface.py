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

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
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
    "dispatch saadat5 --opf",
    "dispatch saadat5 --method cfs --trace",
    "dispatch saadat5 --enforce-q-limits --flow-limit current --reference load",
    "dispatch ieee30 --secure branches --emergency 1.2",
    "dispatch ieee30 --secure branches --emergency 0.5 --drop-unsecurable",
    "dispatch saadat5 --units {stored}/emissions.csv --emission-price 2 --reserve 10",
    "contingencies ieee30 --outages all --emergency 1.2",
    "curve saadat5 --units {stored}/emissions.csv --emissions --points 3",
    "audit saadat5 {stored}/opf/result.json --opf",
    "schedule saadat5 --units {stored}/battery.csv --profile {stored}/day.csv --opf",
    "audit saadat5 {stored}/storage/outputs.csv --units {stored}/battery.csv"
    " --profile {stored}/day.csv",
    "factors saadat5 --profile {stored}/day.csv",
    "losses saadat5 --profile {stored}/month.csv --method fit",
    "dispatch saadat5 --loss {stored}/loss_bands/formula.json",
    "dispatch {stored}/exports/case.m",
    "dispatch {stored}/exports/case.mat",
    "dispatch {stored}/exports/case.json",
    "contingencies {stored}/exports/rated.json",
    "schedule {stored}/exports/storage.json --profile {stored}/day.csv",
]
INPUTS = {
    "profile.csv": "period,demand_mw\n1,140\n2,150\n",
    "day.csv": "period,load_scale\n1,0.6\n2,1.2\n3,1\n",
    "month.csv": "period,load_scale\n" + "".join(f"{k},{0.7 + k / 100:g}\n" for k in range(1, 61)),
    "emissions.csv": "unit,emission_c1\n1,0.9\n2,0.4\n3,0.6\n",
    "battery.csv": "unit,bus,p_min_mw,p_max_mw,energy_max_mwh\nbattery,4,-10,10,20\n",
}
EXPORTS = ("m", "mat", "json")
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
        "contingencies": kf.contingencies("saadat5"),
        "loss factors": kf.penalty_factors("saadat5", profile=[140, 150]),
    }
    return {name: [a for a in dir(result) if a[0] != "_"] for name, result in results.items()}


def examples(pages):
    """The Python blocks of each page of a manual, after lines that write the files it shows."""
    for page in pages:
        text = page.read_text("utf-8")
        if blocks := re.findall(r"^```python\n(.*?)^```$", text, re.M | re.S):
            files = re.findall(r"^\$ cat (\S+)\n(.*?)(?=^\$ |^```)", text, re.M | re.S)
            exports = re.findall(r"^\$ kronflow (.* --export .*)$", text, re.M)
            writing = [f"Path({name!r}).write_text({cells!r}, 'utf-8')" for name, cells in files]
            writing += [f"assert run({line.split()!r}) == 0" for line in exports]
            imports = ["from pathlib import Path", "from kronflow.cli.main import run"]
            yield page.stem, "\n".join(imports * bool(writing) + writing + blocks)


def export_nets(folder):
    """Nets that hold our own additions: emergency ratings, and a table of further unit data."""
    net = pn.case9()
    net.line["emergency_limit"] = 180.0
    pp.to_json(kf.dispatch(net).to_pandapower(), str(folder / "rated.json"))
    pp.create_storage(net, 4, 0, 40, soc_percent=50, min_p_mw=-20, max_p_mw=20, controllable=True)
    extras = {"unit": ["gen 0", "storage 0"], "ramp_up_mw_per_h": [40, None]}
    units = pd.DataFrame(extras | {"charge_efficiency": [None, 0.9]})
    pp.to_json(kf.dispatch(net, units=units).to_pandapower(), str(folder / "storage.json"))


def record(folder, manual):
    (folder / "exports").mkdir(parents=True)
    for name, text in (INPUTS | {"written.toml": SCENARIO}).items():
        (folder / name).write_text(text)
    export_nets(folder / "exports")
    for line in (
        "dispatch saadat5 --out {}/dispatch",
        "schedule gaing6 --ignore zones --out {}/schedule",
        "losses saadat5 --samples 5 --out {}/losses",
        "losses saadat5 --samples 5 --base-mva 100 --out {}/losses_per_unit",
        "run {}/written.toml --out {}/scenario",
        "dispatch saadat5 --opf --out {}/opf",
        "schedule saadat5 --units {}/battery.csv --profile {}/day.csv --out {}/storage",
        "losses saadat5 --profile {}/month.csv --method fit --out {}/loss_bands",
        *(f"dispatch saadat5 --export {{}}/exports/case.{ending}" for ending in EXPORTS),
    ):
        code, document = printed([word.format(folder) for word in line.split()])
        assert code == 0, document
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
