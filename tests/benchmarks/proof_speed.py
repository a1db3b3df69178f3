"""What a proof costs in time and memory.

Usage: proof_speed.py certificate [CASE ...]      its share of a checked dispatch
       proof_speed.py growth [CASE ...]           time and memory of --opf --prove
       proof_speed.py peer SCRIPT [CASE ...]      the whole command, against `python SCRIPT CASE`

A CASE is the name of a PGLib case, or for `certificate` anything that `kronflow.load` takes.
"""

import resource
import subprocess
import sys
import time

from harness import heading, row, timed

import kronflow as kf
import proof_nets
from kronflow.network import solution
from kronflow.relaxation import memory
from kronflow.relaxation.cliques import maximal_cliques
from kronflow.studies.proof import dispatch as proving

CERTIFIED = (
    *("ieee30", "pglib:case30_ieee", "pandapower:case118", "pandapower:case300"),
    *("pglib:case500_goc", "pandapower:case1354pegase", "pglib:case2000_goc"),
    "pandapower:case9241pegase",
)
RELAXED = ("case57_ieee", "case118_ieee", "case300_ieee", "case793_goc", "case1354_pegase")


def certificate(*names):
    """The case is loaded beforehand, which makes the dispatch as fast as it can be."""
    heading("case", "buses", "proved", "dispatch ms", "certificate ms", "adds %")
    spent = []

    def watch(module, name):
        original = getattr(module, name)

        def watched(*arguments):
            result, seconds = timed(lambda: original(*arguments))
            spent[-1] += seconds
            return result

        setattr(module, name, watched)

    watch(proving, "proved_dispatch")
    watch(solution, "shadow_prices_of_islands")
    for name in names or CERTIFIED:
        case, others = kf.load(name, line_limits=False), []
        spent.clear()
        for _ in range(4 if case.network.size > 1000 else 15):
            spent.append(0.0)
            result, seconds = timed(lambda case=case: kf.dispatch(case))
            others.append(seconds - spent[-1])
        times = 1e3 * min(others), 1e3 * min(spent), 100 * min(spent) / min(others)
        row(name, len(case.network.bus_labels), result.proved, *times)


def growth(*names):
    heading("case", "largest clique", "gap %", "seconds", "peak MB", "estimated MB")
    for name in names or RELAXED:
        subprocess.run([sys.executable, __file__, "one", name], check=True)


def one(name):
    """In a process of its own, so that the peak memory is this case's."""
    case = kf.load(f"pglib:{name}", opf=True)
    kf.dispatch(case)
    before = peak_mb()
    result, seconds = timed(lambda: kf.dispatch(case, prove=True))
    grown = peak_mb() - before
    problem = proof_nets.problem_of(case)
    cliques = list(maximal_cliques(problem.size, problem.links.ends))
    estimated = memory.needed_bytes(cliques) / 1e6
    row(name, max(map(len, cliques)), 100 * result.gap, seconds, grown, estimated)


def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def peer(script, *names):
    heading("case", "kronflow s", "peer s", "ratio")
    for name in names or ["case1354_pegase"]:
        ours = ["-m", "kronflow", "dispatch", f"pglib:{name}", "--opf"]
        seconds_of(ours)  # The first run after an install compiles.
        own, theirs = seconds_of([*ours, "--prove"]), seconds_of(["-B", script, name])
        row(name, own, theirs, own / theirs)


def seconds_of(arguments):
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


if __name__ == "__main__":
    modes = {"certificate": certificate, "growth": growth, "one": one, "peer": peer}
    modes[sys.argv[1]](*sys.argv[2:])
