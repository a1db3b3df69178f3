"""The non-convex days against their targets: python tests/benchmarks/valve_point_days.py"""

import argparse
import sys
import time
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from horizon_days import bundled_day, total_cost, worst_violation_mw
from kronflow.model.options import Settings
from kronflow.solvers.horizon.nonconvex import search as horizon_search

TARGETS = [("ded5", False, 42524.5), ("ded5", True, 42990.0), ("ded10", False, 1016700.0)]
MOST_GAP, MOST_VIOLATION_MW = 0.02, 1e-6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time-limit", type=float, default=45.0)
    parser.add_argument("--seeds", type=int, default=1, help="how many seeds to run")
    options, missed = parser.parse_args(), 0
    print("| case | losses | seed | cost | target | bound | gap | violation, MW | s | met |")
    print("| --- " * 10 + "|")
    for name, lossy, target in TARGETS:
        horizon = bundled_day(name) if lossy else replace(bundled_day(name), loss=None)
        for seed in range(options.seeds):
            started = time.perf_counter()
            found = horizon_search.solve(horizon, Settings(options.time_limit, seed=seed))
            seconds = time.perf_counter() - started
            cost, violation = (
                total_cost(horizon, found.p_mw),
                worst_violation_mw(horizon, found.p_mw),
            )
            gap = 1 - found.lower_bound / cost
            met = cost <= target and 0 <= gap <= MOST_GAP and violation <= MOST_VIOLATION_MW
            missed += not met
            print(
                f"| {name} | {'yes' if lossy else 'no'} | {seed} | {cost:.2f} | {target} "
                f"| {found.lower_bound:.2f} | {gap:.2%} | {violation:.0e} | {seconds:.1f} "
                f"| {'yes' if met else 'NO'} |",
                flush=True,
            )
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
