"""The screen beside lightsim2grid and pandapower's `run_contingency`. Run it on a quiet machine.

All take the outages that split nothing and that all can solve, at the case's own dispatch.
Ours is the whole study: finding the outages, the screen, ranking, and pandapower's confirmation.
"""

import argparse
import logging
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks
from harness import heading, row, timed
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_pandapower
from pandapower.contingency import run_contingency

import kronflow as kf
from grid.test_contingency import assert_branch_outages_agree


def by_lightsim(net, labels):
    """The voltage magnitudes by outage, and the seconds. Its own start-up is not timed."""
    grid = init_from_pandapower(net)
    start = grid.ac_pf(np.ones(len(net.bus), dtype=complex), 30, 1e-8)
    analysis, numbers = ContingencyAnalysisCPP(grid), {}
    for label in labels:
        table, index = label.split()
        numbers[label] = net[table].index.get_loc(int(index)) + len(net.line) * (table == "trafo")
        analysis.add_n1(numbers[label])
    fastest = [a for a in analysis.available_default_algorithms() if a.name == "NR_KLU"]
    for algorithm in fastest:
        analysis.change_algorithm(algorithm)
    seconds = timed(lambda: (analysis.compute(start, 30, 1e-8), analysis.compute_flows()))[1]
    vm_pu = np.abs(analysis.get_voltages())[:, : len(net.bus)]
    return dict(zip(sorted(labels, key=numbers.get), vm_pu, strict=True)), seconds


def by_pandapower(net, labels):
    cases = {}
    for table, index in map(str.split, labels):
        cases.setdefault(table, {"index": []})["index"].append(int(index))
    pp.runpp(net)  # Compiles its kernels.
    return timed(lambda: run_contingency(net, cases))[1]


def compare(name, every):
    net = getattr(pandapower.networks, name)()
    case = kf.load(net)
    rows = kf.contingencies(case, at="stock").outages
    labels = list(rows.index[rows.status.isin(["violations", "within_limits"])])
    labels = [label for label in labels if not label.endswith(" circuit")]
    vm_pu = by_lightsim(net, labels)[0]
    labels = [label for label in labels if vm_pu[label].min() > 0]
    apart = max(abs(vm_pu[label].min() - rows.min_vm_pu[label]) for label in labels)
    if apart > 1e-6:
        raise SystemExit(f"{name}: the lowest voltages differ by up to {apart} pu")
    ours = timed(lambda: kf.contingencies(case, at="stock", outages=labels), 3)[1]
    lightsim = min(by_lightsim(net, labels)[1] for _ in range(3))
    sample = labels[::every]
    theirs = by_pandapower(net, sample) * len(labels) / len(sample)
    each = (1e3 * seconds / len(labels) for seconds in (ours, lightsim, theirs))
    row(name, len(labels), *each, lightsim / ours, theirs / ours)


if __name__ == "__main__":
    warnings.filterwarnings("ignore")
    logging.disable(logging.ERROR)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nets", nargs="*", default=["case1354pegase"])
    parser.add_argument("--every", type=int, default=10, help="pandapower takes every Nth outage")
    parser.add_argument("--agree", action="store_true", help="compare the flows with runpp's")
    given = parser.parse_args()
    if given.agree:
        for net_name in given.nets:
            count = len(assert_branch_outages_agree(getattr(pp.networks, net_name)(), given.every))
            print(f"{net_name}: the flows after {count} outages are within 1e-6 pu of runpp's")
    else:
        ratios = "lightsim2grid / ours", "pandapower / ours"
        heading("net", "outages", "ours, ms each", "lightsim2grid", "pandapower", *ratios)
        for net_name in given.nets:
            compare(net_name, given.every)
