"""Seeded small networks that often have several local optima, and Ipopt's optima from many starts.

Strong line charging, generators that cannot absorb reactive power, wide voltage ranges and rings
are what gives an AC optimal power flow more than one local optimum.
"""

from dataclasses import dataclass

import numpy as np

import ipopt_opf
import kronflow as kf
from kronflow.checks.bound.certificate import certificate
from kronflow.checks.bound.curves import unit_curves
from kronflow.checks.bound.problem import quadratic_problem
from kronflow.grid.shadow_prices import ShadowPrices


@dataclass
class Trial:
    case: object
    optima: list
    """Ipopt's distinct local optima, the cheapest first."""


def problem_of(case):
    return quadratic_problem(case, unit_curves(case.fleet.ramp_window()))


def matpower_tables(seed):
    rng = np.random.default_rng(seed)
    size, rated = int(rng.integers(2, 9)), seed % 2
    ends = [(k, k + 1) for k in range(1, size)] + [(size, 1)] * (size > 2)
    ends += [rng.choice(size, 2, replace=False) + 1 for _ in range(rng.integers(3))]
    at = np.append(1, 2 + rng.permutation(size - 1)[: rng.integers(1, 4)])
    band, charging = rng.choice([0.05, 0.1, 0.2]), rng.choice([0.05, 0.5, 1.0])
    bus, gen = np.zeros((size, 13)), np.zeros((len(at), 10))
    bus[:, 0], bus[:, 1] = np.arange(1, size + 1), 1
    bus[at - 1, 1], bus[0, 1] = 2, 3
    bus[:, 2:4] = rng.uniform([0, -30], [120, 30], (size, 2))
    bus[:, 6:] = 1, 1, 0, 220, 1, 1 + band, 1 - band
    for row, k in zip(gen, at, strict=True):
        row[:8] = k, 0, 0, 300, rng.choice([-300, -30, 0]), rng.uniform(0.97, 1.03), 100, 1
        row[8:] = rng.uniform(150, 500), rng.choice([0, 10, 80])
    gencost = [[2, 0, 0, 3, rng.choice([0, 0.02]), rng.uniform(-3, 40), 100] for _ in at]
    branch = []
    for first, second in ends:
        x, rating = rng.uniform(0.03, 0.4), rated * rng.choice([0, rng.uniform(60, 250)])
        tap, shift = (rng.uniform(0.95, 1.05), rng.uniform(-8, 8)) if rng.random() < 0.2 else (0, 0)
        angles = (
            [-rng.uniform(5, 40), rng.uniform(5, 40)] if rated * rng.integers(2) else [-360, 360]
        )
        impedance = [x * rng.uniform(0, 0.7), x, charging * rng.random() * (not tap)]
        branch.append([first, second, *impedance, rating, 0, 0, tap, shift, 1, *angles])
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    return {name: np.array(rows, dtype=float) for name, rows in tables.items()}


def write_matpower(path, tables):
    lines = [f"function mpc = {path.stem}", "mpc.version = '2';", "mpc.baseMVA = 100;"]
    for name, table in tables.items():
        rows = (" ".join(f"{value:.8f}" for value in row) + ";" for row in table)
        lines += [f"mpc.{name} = [", *rows, "];"]
    path.write_text("\n".join(lines))
    return path


def at_set_points(tables):
    """The dispatch without `--opf`, written as a full AC problem for Ipopt."""
    bus, gen, branch = (tables[name].copy() for name in ("bus", "gen", "branch"))
    bus[:, 11:13] = 2.0, 0.05
    bus[gen[:, 0].astype(int) - 1, 11:13] = gen[:, 5:6]
    gen[:, 3:5], branch[:, 11:13] = (1e5, -1e5), (-360, 360)
    return tables | {"bus": bus, "gen": gen, "branch": branch}


def trial(seed, folder, starts):
    """Every third net keeps its set-points. The odd seeds have branch limits, of each kind."""
    tables, opf, kind = matpower_tables(seed), seed % 3 > 0, ("mva", "mw", "current")[seed // 6 % 3]
    case = kf.load(write_matpower(folder / "ours.m", tables), opf=opf, flow_limit=kind)
    theirs = write_matpower(folder / "theirs.m", tables if opf else at_set_points(tables))
    return Trial(case, local_optima(ipopt_opf.from_matpower(theirs, kind), seed, starts))


def local_optima(model, seed, starts):
    model.build(tol=1e-9, bound_relax_factor=0, max_iter=150)
    rng, optima = np.random.default_rng(seed), []
    answers = [model.solve(rng if start else None) for start in range(starts)]
    for answer in sorted(
        (a for a in answers if a.status == "Solve_Succeeded"), key=lambda a: a.cost
    ):
        if not optima or answer.cost > optima[-1].cost + 1e-5 * abs(optima[-1].cost):
            optima.append(answer)
    return optima


def is_certified(case, answer):
    """Whether Ipopt's own voltages and nodal prices prove its answer."""
    prices = ShadowPrices(case.network.bus_node, answer.voltages, answer.prices)
    return certificate(problem_of(case), prices, answer.cost, 1e-6 * abs(answer.cost)) > -np.inf
