"""The time of typical work here and in a release, by turns in one run.

    python tests/benchmarks/against_release.py CHECKOUT_OF_THE_RELEASE [WORD_IN_A_NAME ...]

Each version has a process of its own, and both use only the public functions.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from harness import heading, row, timed

TURNS = 5
LEAST_SECONDS = 0.3
"""Short work is repeated for this long in each turn, and its least time counts."""


def workloads():
    """By name, a function that prepares the work and returns it."""
    import numpy as np
    import pandas as pd

    import kronflow as kf

    def study(function, source, *arguments, **options):
        return lambda: partial(function, kf.load(source), *arguments, **options)

    def scales(count):
        return pd.DataFrame({"load_scale": 0.85 + 0.15 * np.sin(np.arange(count) * np.pi / 12.1)})

    def sweep(text):
        path = Path(tempfile.mkdtemp()) / "sweep.toml"
        path.write_text(f'case = "ieee30"\n{text}')
        return partial(kf.run, path, workers=1)

    def command(*words):
        return partial(
            subprocess.run,
            [sys.executable, "-m", "kronflow", *words],
            capture_output=True,
            check=True,
        )

    battery = pd.DataFrame(
        {"unit": ["battery"], "bus": 5, "p_min_mw": -20, "p_max_mw": 20, "energy_max_mwh": 80}
    )
    free = {"line_limits": False}
    return {
        "read case1354_pegase": lambda: partial(kf.load, "pglib:case1354_pegase"),
        "dispatch gaing15": study(kf.dispatch, "gaing15"),
        "dispatch sinha40": study(kf.dispatch, "sinha40"),
        "dispatch ieee30": study(kf.dispatch, "ieee30", load_scale=1.1),
        "dispatch case118": study(kf.dispatch, "pandapower:case118"),
        "dispatch case1354pegase": study(kf.dispatch, "pandapower:case1354pegase", **free),
        "dispatch case9241pegase": study(kf.dispatch, "pandapower:case9241pegase", **free),
        "opf case118_ieee": study(kf.dispatch, "pglib:case118_ieee", opf=True),
        "opf case1354_pegase": study(kf.dispatch, "pglib:case1354_pegase", opf=True),
        "secure ieee30": study(kf.dispatch, "ieee30", secure="branches", emergency=1.2),
        "contingencies case1354pegase": study(
            kf.contingencies, "pandapower:case1354pegase", at="stock"
        ),
        "factors case1354pegase": study(kf.penalty_factors, "pandapower:case1354pegase"),
        "losses ieee30": study(kf.loss_formula, "ieee30"),
        "curve ieee30": study(kf.cost_curve, "ieee30", points=9),
        "schedule ded10": study(kf.schedule, "ded10", ignore="valves"),
        "schedule a day of ieee30 with storage": study(
            kf.schedule, "ieee30", scales(24), units=battery
        ),
        "schedule a day of case118_ieee, opf": study(
            kf.schedule, "pglib:case118_ieee", scales(24), opf=True
        ),
        "schedule a year of case118": study(kf.schedule, "pandapower:case118", scales(8760)),
        "loss factors over a month of case118": study(
            kf.penalty_factors, "pandapower:case118", profile=scales(720)
        ),
        "sweep 30 random loads": partial(
            sweep, "load_noise = 0.05\nsweep.draw = { from = 1, to = 30 }"
        ),
        "sweep the outages of ieee30": partial(sweep, 'sweep.outage = "all"'),
        "command: dispatch gaing6": partial(command, "dispatch", "gaing6"),
    }


def serve():
    """For each name on the input, print the least time of its work."""
    if hasattr(os, "sched_setaffinity"):  # The cores of a shared machine differ in speed.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    prepared, known = {}, workloads()
    for name in map(str.strip, sys.stdin):
        if name not in prepared:
            prepared = {name: known[name]()}
        times = [timed(prepared[name])[1]]
        while sum(times) < LEAST_SECONDS:
            times.append(timed(prepared[name])[1])
        print(min(times), flush=True)


def worker(checkout):
    environment = os.environ | {"PYTHONPATH": str(Path(checkout) / "simulator")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)


def seconds(process, name):
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main(release, *words):
    with worker(Path(__file__).parents[2]) as ours, worker(release) as theirs:
        heading("work", "now, s", "release, s", "ratio")
        for name in workloads():
            if not words or any(word in name for word in words):
                turns = [(seconds(ours, name), seconds(theirs, name)) for _ in range(TURNS)]
                now, before = map(min, zip(*turns, strict=True))
                row(name, now, before, now / before)


if __name__ == "__main__":
    serve() if sys.argv[1] == "--serve" else main(*sys.argv[1:])
