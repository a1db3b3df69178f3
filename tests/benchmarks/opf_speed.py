"""The speed of `--opf`, beside Ipopt and `runopp` in the same run. Run it on a quiet machine.

Costs are confirmed equal before times are compared. `--part` runs one of these alone:

    solve     typical PGLib cases without the check, against Ipopt's solve call
    checked   api and sad cases of 1,000 to 3,100 buses with the check, against the same
    first     a command with an empty cache of compiled code, against its later runs
    runopp    pandapower's own nets with the check, against `runopp`

`--buses` and `--named` choose among the cases.
"""

import copy
import logging
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import pandapower as pp
from harness import compile_bytecode, heading, in_turn, row, timed
from opf_peers import bundled_with_costs
from opf_pglib import FOLDER, chosen_cases

import ipopt_opf
import kronflow as kf
from kronflow.model.options import Settings
from kronflow.network.solution import solve_network

IPOPT_SECONDS = 60
FIRST_COMMAND = "dispatch ieee30 --opf --secure branches --emergency 1.3"


def without_check(case):
    found = solve_network(case, "interior_point", Settings())
    return found.cost(case.fleet), len(found.rounds)


def with_check(case):
    result = kf.dispatch(case)
    return result.cost, len(result.history)


def against_ipopt(cases, solve):
    """The first solve of a freshly loaded case, against Ipopt's solve call.

    Below 1,000 buses, each time is the least of five. Larger cases are solved once by each.
    """
    heading("case", "iterations", "ours ms", "Ipopt's iterations", "Ipopt ms", "ratio")
    ratios, left_out = {}, []
    for name, (buses, _) in cases.items():
        case, repeats = kf.load(f"pglib:{name}", opf=True), 5 if buses < 1000 else 1
        fresh = [case, *(copy.deepcopy(case) for _ in range(repeats - 1))]
        model = ipopt_opf.from_matpower(next(FOLDER.rglob(f"pglib_opf_{name}.m")))
        model.build(max_wall_time=IPOPT_SECONDS)
        ((cost, iterations), ours), (answer, theirs) = in_turn(
            lambda f=fresh: solve(f.pop()), model.solve, repeats
        )
        gap = cost / answer.cost - 1
        if not answer.solved or abs(gap) > 1e-5:  # Ipopt's defaults let bounds slip a little.
            left_out.append(name)
            ratio = f"ours {gap:+.1e}" if answer.solved else answer.status
        else:
            ratios.setdefault(buses >= 1000, []).append(ratio := theirs / ours)
        row(name, iterations, 1e3 * ours, answer.iterations, 1e3 * theirs, ratio)
    print()
    for large, values in ratios.items():
        mean, size = statistics.geometric_mean(values), "from" if large else "below"
        print(
            f"{len(values)} cases {size} 1,000 buses: geometric mean {mean:.3g}, "
            f"least {min(values):.3g}"
        )
    print("Left out:", ", ".join(left_out) or "none", flush=True)


def first_run(repeats=5):
    """Only numba's cache starts empty."""
    compile_bytecode()
    command = [sys.executable, "-m", "kronflow", *FIRST_COMMAND.split()]
    heading(FIRST_COMMAND, "first s", "later s", "ratio")
    times = []
    for repeat in range(1, repeats + 1):
        with tempfile.TemporaryDirectory() as cache:
            env = {**os.environ, "NUMBA_CACHE_DIR": cache}
            run = partial(subprocess.check_output, command, env=env, stderr=subprocess.STDOUT)
            (first, first_seconds), (later, later_seconds) = timed(run), timed(run)
        if b"is compiling" not in first or b"is compiling" in later:
            raise SystemExit("The first run, and only the first, should have compiled.")
        times.append((first_seconds, later_seconds))
        row(repeat, first_seconds, later_seconds, first_seconds / later_seconds)
    first_seconds, later_seconds = map(min, zip(*times, strict=True))
    row("least", first_seconds, later_seconds, first_seconds / later_seconds)


def against_runopp(fewest, most):
    """From the net to a checked result. Only the start from which `runopp` converges is timed."""
    heading("net", "ours ms", "runopp ms", "ratio")
    pp.runopp(pp.networks.case9())  # Compiles pandapower's own kernels.
    for name, net in bundled_with_costs():
        if not fewest <= len(net.bus) <= most:
            continue
        try:
            _, ours = timed(lambda n=net: kf.dispatch(n, opf=True))
        except kf.InfeasibleError:
            continue
        for start in ("flat", "pf"):
            solved = copy.deepcopy(net)
            try:
                (result, ours), (_, theirs) = in_turn(
                    partial(kf.dispatch, net, opf=True),
                    partial(pp.runopp, solved, init=start),
                    15 if len(net.bus) < 1000 else 1,
                )
            except (pp.OPFNotConverged, pp.LoadflowNotConverged):
                continue
            gap = result.cost / solved.res_cost - 1
            ratio = theirs / ours if abs(gap) < 1e-5 else f"ours {gap:+.1e}"
            row(name, 1e3 * ours, 1e3 * theirs, ratio)
            break
        else:
            row(name, 1e3 * ours, "does not converge", "")


if __name__ == "__main__":
    warnings.filterwarnings("ignore")
    logging.disable(logging.WARNING)
    parts = ("solve", "checked", "first", "runopp")
    given, chosen = chosen_cases(__doc__, 100, 10_000, ("--part", parts))
    wanted = [given.part] if given.part else parts
    if "first" in wanted:
        first_run()
    if given.part != "first":  # Load the compiled kernels, once for the process.
        kf.dispatch("pglib:case118_ieee", opf=True)
    if "solve" in wanted:
        against_ipopt({k: v for k, v in chosen.items() if "__" not in k}, without_check)
    if "checked" in wanted:
        hard = {k: v for k, v in chosen.items() if "__" in k and 1000 <= v[0] <= 3100}
        against_ipopt(hard, with_check)
    if "runopp" in wanted:
        against_runopp(*given.buses)
