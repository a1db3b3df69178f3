"""Seeded random convex schedules against Ipopt on all periods at once, or against PyPSA.

python tests/benchmarks/random_schedules.py [--first 0] [--count 500] [--only fleets|networks|pypsa]

A schedule fails if it raises an error where the peer has an answer, or if the costs differ by more
than 1e-6. The exit code is the number of failures.
"""

import argparse
import sys
from collections import Counter
from functools import cache

from harness import heading, row

import kronflow as kf
from day_peers import verdict_by_ipopt, verdict_by_pypsa
from random_days import fleet_day, network_day

LOSSES = (None, None, "linear", "definite", "singular")
NETWORKS = ("ieee30", "saadat26", "pandapower:case9", "pglib:case14_ieee", "pglib:case24_ieee_rts")
loaded = cache(kf.load)


def run(seed, only):
    if only == "pypsa":
        return "lossless, by PyPSA", verdict_by_pypsa(*fleet_day(seed, quadratic=True))
    if only == "networks" or (only is None and seed % 3 == 2):
        case = loaded(NETWORKS[seed % 5], opf=seed % 2 == 1)
        return "networks" + ", --opf" * case.opf, verdict_by_ipopt(*network_day(seed, case))
    return "fleets", verdict_by_ipopt(*fleet_day(seed, LOSSES[seed % 5]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--only", choices=("fleets", "networks", "pypsa"))
    given, counts = parser.parse_args(), Counter()
    for seed in range(given.first, given.first + given.count):
        kind, verdict = run(seed, given.only)
        if verdict.startswith("FAILS"):
            print(f"seed {seed}, {kind}: {verdict}", flush=True)
        counts[kind, verdict.partition(":")[0]] += 1
    heading("schedules", "outcome", "count")
    for (kind, verdict), count in sorted(counts.items()):
        row(kind, verdict, count)
    return sum(count for (_, verdict), count in counts.items() if verdict == "FAILS")


if __name__ == "__main__":
    sys.exit(min(main(), 100))
