"""Unit commitment on PGLib-UC, with no settings but `commit`.

    commitment.py load               read all 56 files
    commitment.py fleet [NAME...]    cost, bound and time; by default 12 + 3 + 3 cases
    commitment.py ac [DATE...]       RTS-GMLC's days on its AC network, under `opf`
    commitment.py peer [NAME...]     the time to 0.5 % of the best known cost, beside HiGHS alone

A name is any part of one, such as 01-27 or ferc/2015-01-01_hw. `--seconds S` replaces the default
time limit, or in `peer` the 600 s after which HiGHS is stopped.
"""

import argparse
import contextlib
import io
import sys
import tempfile
from pathlib import Path
from statistics import geometric_mean
from unittest.mock import patch

import highspy
from harness import heading, row, timed
from rts_days import PGLIB_UC, rts_day

import kronflow as kf

ALL = sorted(f"{path.parent.name}/{path.stem}" for path in PGLIB_UC.glob("*/*.json"))
RTS = [name for name in ALL if name.startswith("rts_gmlc")]
LARGE = [
    *("ca/2014-09-01_reserves_3", "ca/2015-03-01_reserves_5", "ca/Scenario400_reserves_1"),
    *("ferc/2015-01-01_hw", "ferc/2015-04-01_lw", "ferc/2015-07-01_lw"),
]
BEST_KNOWN = {
    "rts_gmlc/2020-01-27": 1232367.84,
    "rts_gmlc/2020-02-09": 2167944.0,
    "rts_gmlc/2020-03-05": 2509714.0,
    "rts_gmlc/2020-05-05": 2437885.68,
    "rts_gmlc/2020-06-09": 3722046.33,
    "rts_gmlc/2020-07-06": 3733831.90,
    "rts_gmlc/2020-10-27": 1790661.04,
    "ca/2014-09-01_reserves_3": 48444.65,
}
"""The cheapest schedules of earlier runs, so the optimum is at or below each."""
BEST_KNOWN_AC = {"rts_gmlc/2020-01-27": 657216, "rts_gmlc/2020-07-06": 2163500}


def load(names, _):
    cases, seconds = timed(lambda: [kf.load(PGLIB_UC / f"{name}.json") for name in names or ALL])
    print(f"{len(cases)} files with {sum(len(c.fleet) for c in cases):,} units in {seconds:.0f} s")


def fleet(names, seconds):
    _table(names or RTS + LARGE, lambda name: [PGLIB_UC / f"{name}.json"], BEST_KNOWN, seconds)


def ac(names, seconds):
    days = [name for name in names or RTS if name in RTS]
    _table(days, lambda name: rts_day(Path(name).name), BEST_KNOWN_AC, seconds)


def _table(names, inputs_of, best_known, limit):
    heading("case", "cost", "lower bound", "gap %", "% above the best known", "seconds")
    for name in names:
        try:
            found, seconds = timed(
                lambda name=name: kf.schedule(*inputs_of(name), commit=True, time_limit=limit)
            )
        except kf.KronflowError as error:
            row(name, error)
            continue
        above = f"{100 * (found.cost / best_known[name] - 1):.2f}" if name in best_known else ""
        row(name, found.cost, found.lower_bound, f"{100 * found.gap:.2f}", above, seconds)


def peer(names, seconds):
    """Our time is from the file to the checked schedule. HiGHS's is its solve call alone."""
    heading("case", "kronflow s", "HiGHS s", "ratio")
    ratios = []
    for name in [name for name in names or BEST_KNOWN if name in BEST_KNOWN]:
        path, target = PGLIB_UC / f"{name}.json", 1.005 * BEST_KNOWN[name]

        def stop_at_target(state, target=target):
            if state.cost is not None and state.cost <= target:
                raise KeyboardInterrupt

        found, ours = timed(lambda p=path: kf.schedule(p, commit=True, progress=stop_at_target))
        if found.cost > target:
            raise SystemExit(f"{name}: {found.cost} misses {target}")
        reached, theirs = _highs_alone(path, target, seconds or 600.0)
        ratios.append(theirs / ours)
        over = "" if reached else "over "
        row(name, ours, f"{over}{theirs:.3g}", f"{over}{ratios[-1]:.3g}")
    print(f"\nGeometric mean: {geometric_mean(ratios):.3g} times sooner")


def _highs_alone(path, target, seconds):
    """PGLib-UC's own Pyomo model, run up to its call of CBC. Pyomo has dropped `dg_index`."""
    source = (PGLIB_UC / "uc_model.py").read_text().partition("from pyomo.opt")[0]
    names, highs = {}, highspy.Highs()
    with patch.object(sys, "argv", ["", str(path)]), contextlib.redirect_stdout(io.StringIO()):
        exec(source.replace("m.dg_index", "m.dg.index_set()"), names)
    for option, value in (
        *(("output_flag", False), ("threads", 1)),
        *(("objective_target", target), ("time_limit", seconds)),
    ):
        highs.setOptionValue(option, value)
    with tempfile.TemporaryDirectory() as folder:
        names["m"].write(f"{folder}/model.lp")
        highs.readModel(f"{folder}/model.lp")
    taken = timed(highs.run)[1]
    return 0 < highs.getInfo().objective_function_value <= target, taken


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("part", choices=("load", "fleet", "ac", "peer"))
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seconds", type=float)
    given = parser.parse_args()
    chosen = [name for name in ALL if any(part in name for part in given.names)]
    if given.names and not chosen:
        parser.error("no case has such a name")
    kf.schedule("kazarlis10", commit=True, gap=0.1)  # Compiling is not timed.
    globals()[given.part](chosen, given.seconds)
