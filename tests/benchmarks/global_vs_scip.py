"""Time `global` and SCIP on the same valve-point fleets, and print a Markdown table.

SCIP gets the plain nonlinear model, the same gap, and 120 s. Its model building is not timed.
Run: python tests/benchmarks/global_vs_scip.py
"""

import time
from typing import NamedTuple

import numpy as np
import pyscipopt

from kronflow.io.cases import read_case
from kronflow.model.options import Settings
from kronflow.model.problem import Problem
from kronflow.solvers.nonconvex import global_search

CASES = (("sinha13", 1800.0), ("sinha13", 2520.0), ("sinha40", 10500.0))


class Row(NamedTuple):
    case: str
    seconds: float
    cost: float
    status: str
    scip_seconds: float
    scip_cost: float
    scip_status: str


def solve_with_scip(problem, gap, cap_s):
    """Seconds, cost and status. The cost is recomputed from SCIP's outputs."""
    fleet, costs = problem.fleet, problem.fleet.costs
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": cap_s, "limits/gap": gap})
    outputs = [
        model.addVar(lb=a, ub=b) for a, b in zip(fleet.p_min_mw, fleet.p_max_mw, strict=True)
    ]
    unit_costs = [model.addVar(lb=None, obj=1.0) for _ in outputs]
    for k, (p, cost) in enumerate(zip(outputs, unit_costs, strict=True)):
        sine = pyscipopt.sin(costs.valve_f[k] * (costs.valve_origin_mw[k] - p))
        smooth = costs.c0[k] + costs.c1[k] * p + costs.c2[k] * p * p
        model.addCons(cost >= smooth + abs(costs.valve_e[k] * sine))
    model.addCons(pyscipopt.quicksum(outputs) == problem.demand_mw)
    start = time.perf_counter()
    model.optimize()
    seconds = time.perf_counter() - start
    return seconds, fleet.cost(np.array([model.getVal(p) for p in outputs])), model.getStatus()


def measure(cases=CASES, cap_s=120.0):
    """One row a case. The costs must agree, unless SCIP ran out of time with a dearer one."""
    rows, settings = [], Settings()
    for name, demand_mw in cases:
        problem = Problem(read_case(name).fleet, demand_mw)
        start = time.perf_counter()
        ours = global_search.solve(problem, settings)
        seconds = time.perf_counter() - start
        cost = problem.fleet.cost(ours.p_mw)
        scip = solve_with_scip(problem, settings.gap, cap_s)
        row = Row(f"{name} at {demand_mw:g} MW", seconds, cost, ours.status, *scip)
        equal = abs(row.scip_cost - cost) <= 2 * settings.gap * cost
        unfinished = row.scip_status == "timelimit" and row.scip_cost > cost
        if ours.status != "optimal" or not (equal or unfinished):
            raise AssertionError(f"The answers differ, so the times cannot be compared: {row}")
        rows.append(row)
    return rows


def main():
    print("| case | kronflow (s) | cost | status | SCIP (s) | SCIP's cost | its status | ratio |")
    print("| --- | ---: | ---: | --- | ---: | ---: | --- | ---: |")
    for row in measure():
        at_least = "over " if row.scip_status == "timelimit" else ""
        print(
            f"| {row.case} | {row.seconds:.3f} | {row.cost:.4f} | {row.status} "
            f"| {row.scip_seconds:.2f} | {row.scip_cost:.4f} | {row.scip_status} "
            f"| {at_least}{row.scip_seconds / row.seconds:.0f} |"
        )


if __name__ == "__main__":
    main()
