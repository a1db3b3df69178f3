"""kronflow beside its peers, on the same problems in one run. Run it on a quiet machine.

Costs are confirmed equal before times are compared. Arguments, if any, name the parts to run.
"""

import copy
import os
import statistics
import subprocess
import sys
import tracemalloc
import warnings
from functools import partial

import global_vs_scip
import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import sweep_cores
from harness import compile_bytecode, heading, in_turn, row, same_cost, timed

import ipopt_peer
import kronflow as kf
from kronflow.network.islands import dispatch_islands
from kronflow.network.start import first_point
from reference_optima import LARGE, MEDIUM, SMALL

KRONFLOW = [sys.executable, "-m", "kronflow"]


def against_ipopt():
    """The first solve of a freshly loaded case, without the pandapower check."""
    heading("case", "limits", "ours ms", "Ipopt solve ms", "ratio", "Ipopt with building ms")
    kf.dispatch("pglib:case500_goc")  # Loads the compiled kernels, once for the process.
    ratios, with_building = [], []
    for reference in MEDIUM + LARGE:
        case = kf.load(reference.case, **reference.options)
        repeats = 15 if reference in MEDIUM else 3
        fresh = [copy.deepcopy(case) for _ in range(repeats)]
        model, building = timed(lambda c=case: ipopt_peer.model_of(c))
        if abs(model.solve().cost / reference.cost - 1) > 1e-6:  # Its flat start led elsewhere.
            model = ipopt_peer.model_of(case, first_point(case.network.islands[0], case.fleet))
        ((outcome,), ours), (answer, theirs) = in_turn(
            lambda c=case, f=fresh: dispatch_islands(f.pop(), c.fleet), model.solve, repeats
        )
        same_cost(outcome.rounds[-1].cost, reference.cost, reference.case)
        same_cost(answer.cost, reference.cost, f"Ipopt on {reference.case}")
        ratios.append(theirs / ours)
        with_building.append((theirs + building) / ours)
        row(*reference[:2], 1e3 * ours, 1e3 * theirs, ratios[-1], 1e3 * (theirs + building))
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.3g}, least {min(ratios):.3g};")
    print(f"against Ipopt with its model building, least {min(with_building):.3g}")


def like_for_like(net):
    """The net with set-points pinned, and the other voltage, reactive and line limits relaxed."""
    net = copy.deepcopy(net)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.3, 2.0
    for table in (net.gen, net.ext_grid):
        for column in ("min_vm_pu", "max_vm_pu"):
            net.bus.loc[table.bus, column] = table.vm_pu.to_numpy()
        table["min_q_mvar"], table["max_q_mvar"] = -1e6, 1e6
    net.sgen["min_q_mvar"] = net.sgen["max_q_mvar"] = net.sgen.q_mvar
    for table in (net.line, net.trafo):
        table.drop(columns="max_loading_percent", errors="ignore", inplace=True)
    return net


def runopp(net):
    """Its cost from the first of its two starts that converges, and the seconds of that one."""
    for start in ("flat", "pf"):
        try:
            _, seconds = timed(
                lambda s=start: pp.runopp(net, init=s, delta=1e-8), 5 if len(net.bus) < 1000 else 1
            )
        except (pp.OPFNotConverged, pp.LoadflowNotConverged):
            continue
        return net.res_cost, seconds
    return None, None


def against_runopp():
    """From the net to a checked result."""
    heading("net", "ours ms", "runopp ms", "ratio")
    runopp(like_for_like(pandapower.networks.case9()))  # Compiles pandapower's own kernels.
    ratios = []
    for reference in SMALL + MEDIUM + LARGE:
        source, _, name = reference.case.partition(":")
        if source != "pandapower" or name == "case9241pegase":
            continue
        net = getattr(pandapower.networks, name)()
        result, ours = timed(lambda n=net: kf.dispatch(n, line_limits=False), 5)
        cost, theirs = runopp(like_for_like(net))
        if cost is None:
            row(name, 1e3 * ours, "does not converge", "")
            continue
        if cost > result.cost * (1 + 1e-3):
            row(name, 1e3 * ours, f"ends {cost / result.cost - 1:.0%} dearer", "")
            continue
        same_cost(result.cost, cost, name)
        ratios.append(theirs / ours)
        row(name, 1e3 * ours, 1e3 * theirs, ratios[-1])
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.3g}")


def load_shape(hours):
    """Distinct factors with a daily, weekly and yearly swing and some noise."""
    t = 2 * np.pi * np.arange(hours)
    swing = 0.12 * np.sin(t / 24) + 0.04 * np.sin(t / 168) + 0.08 * np.cos(t / 8760)
    return 0.85 + swing + np.random.default_rng(0).normal(0, 0.01, hours)


def year():
    heading("8,760 hours on case118", "ours s", "runopp per hour s", "ratio")
    net, scale = pandapower.networks.case118(), load_shape(8760)
    loads, noise = net.load, np.random.default_rng(1).normal(1, 0.03, (8760, len(net.load)))
    each = {f"p_load_mw:{k}": scale * noise[:, k] * loads.p_mw[k] for k in loads.index}
    for words, profile in (("one load scale", {"load_scale": scale}), ("each load its own", each)):
        table = pd.DataFrame(profile)
        schedule, ours = timed(lambda t=table: kf.schedule(net, t, line_limits=False))
        seconds = []
        for hour in range(0, 8760, 1100):
            peer = like_for_like(net)
            if "load_scale" in table:
                peer.load["scaling"] = scale[hour]
            else:
                peer.load["p_mw"] = table.iloc[hour].to_numpy()
            cost, theirs = runopp(peer)
            same_cost(schedule.periods.cost.iloc[hour], cost, f"hour {hour}")
            seconds.append(theirs)
        row(words, ours, statistics.mean(seconds), 8760 * statistics.mean(seconds) / ours)


def factors():
    heading("case2869pegase", "ours ms", "runpp ms", "ratio")
    net = pandapower.networks.case2869pegase()
    pp.runpp(net, lightsim2grid=False)
    _, theirs = timed(lambda: pp.runpp(net, lightsim2grid=False), 9)
    case = kf.load(net)
    for words, source in (("from a loaded case", case), ("from the solved net", net)):
        _, ours = timed(lambda s=source: kf.penalty_factors(s), 9)
        row(words, 1e3 * ours, 1e3 * theirs, theirs / ours)


def diagnoses():
    heading("from a loaded case", "diagnosis s", "checked --opf s", "ratio")
    kf.dispatch("pglib:case14_ieee", opf=True)  # Loads the compiled kernels.

    def diagnose(case):
        try:
            kf.dispatch(case)
        except kf.InfeasibleError as error:
            return error.diagnosis.cause
        raise SystemExit(f"{case.name} has a dispatch")

    for name in ("case2853_sdet", "case2853_sdet__api"):
        case = kf.load(f"pglib:{name}")
        cause, ours = timed(lambda c=case: diagnose(c), 2)
        _, opf = timed(lambda c=case: kf.dispatch(c, opf=True), 2)
        row(f"{name} ({cause})", ours, opf, ours / opf)


def formulas():
    heading("loss_formula of a loaded case9241pegase", "kron s", "taylor s", "ratio")
    derive = partial(kf.loss_formula, kf.load("pandapower:case9241pegase"))
    (_, kron), (_, taylor) = in_turn(partial(derive, method="kron"), derive, 2)
    row("with the accuracy test", kron, taylor, kron / taylor)


def start_up():
    compile_bytecode()
    heading("command", "seconds", "share of `import pandapower`")
    run = partial(subprocess.run, check=True, capture_output=True)
    base = partial(run, [sys.executable, "-c", "import pandapower"])
    for line in ("--help", "dispatch gaing6", "dispatch ieee30"):
        (_, ours), (_, theirs) = in_turn(partial(run, [*KRONFLOW, *line.split()]), base, 7)
        row(f"kronflow {line}", ours, ours / theirs)
    row("its first sign of life in a terminal", min(first_output() for _ in range(3)), "")


def first_output():
    screen, terminal = os.openpty()
    with subprocess.Popen([*KRONFLOW, "dispatch", "ieee30"], stdout=terminal, stderr=terminal):
        return timed(lambda: os.read(screen, 1))[1]


def time_and_memory(function):
    _, seconds = timed(function, 3)
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def growth():
    heading("ten times the", "time", "memory")

    def fleet(count):
        random = np.random.default_rng(0)
        columns = {"c1": random.uniform(5, 50, count), "c2": random.uniform(0, 0.05, count)}
        units = pd.DataFrame(
            {"p_min_mw": 10.0, "p_max_mw": random.uniform(50, 200, count), **columns}
        )
        return lambda: kf.dispatch(units, demand_mw=70.0 * count)

    def ramped(hours):
        case = kf.load("gaing6", ignore="zones")
        demands = 1130 * load_shape(hours) + 200 * (np.arange(hours) % 24 == 3)
        return lambda: kf.schedule(case, np.append(1100, demands[1:]))

    def network(hours):
        case = kf.load("pandapower:case118", line_limits=False)
        return lambda: kf.schedule(case, pd.DataFrame({"load_scale": load_shape(hours)}))

    for words, make, size in (
        ("units, to 100,000", fleet, 10_000),
        ("periods of a fleet with ramps and losses, to 8,760", ramped, 876),
        ("periods on case118, to 8,760", network, 876),
    ):
        row(words, *(time_and_memory(make(10 * size)) / time_and_memory(make(size))).tolist())


def memory():
    heading("case9241pegase", "seconds", "peak GB")
    # A child's ru_maxrss would start at its parent's.
    peak = "print(int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1e6)"
    case = "'pandapower:case9241pegase', line_limits=False"
    calls = [f"loss_formula({case}, method='{method}')" for method in ("taylor", "kron", "fit")]
    for call in (f"dispatch({case})", *calls):
        command = [sys.executable, "-c", f"import kronflow; kronflow.{call}; {peak}"]
        done, seconds = timed(lambda c=command: subprocess.run(c, check=True, capture_output=True))
        row(call.replace(case, "..."), seconds, float(done.stdout))


PARTS = {
    "ipopt": against_ipopt,
    "runopp": against_runopp,
    "year": year,
    "scip": global_vs_scip.main,
    "factors": factors,
    "diagnoses": diagnoses,
    "formulas": formulas,
    "start": start_up,
    "growth": growth,
    "memory": memory,
    "cores": sweep_cores.main,
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="pandapower")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
