"""Seeded random dispatch problems, awkward ones included."""

from dataclasses import replace

import numpy as np

from kronflow.model.costs import Piecewise
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.problem import LinearLimits, Problem

LOSS_KINDS = (None, "linear", "definite", "singular", "indefinite")


def convex_fleet(rng, size):
    """Ties, linear, cubic and piecewise costs, fixed units, loads, and prices of any sign."""
    low = rng.choice([0.0, 10.0, 35.5, -40.0], size)
    high = low + rng.choice([0.0, 50.0, 120.0, 233.3], size, p=[0.1, 0.3, 0.3, 0.3])
    c1 = rng.choice([0.0, 8.0, 10.0, 10.0, 12.5, 20.0], size) - 15 * (rng.random() < 0.2)
    c2 = rng.uniform(0.002, 0.02, size) * (rng.random(size) < rng.choice([0, 0.6, 1]))
    c3 = c2 * rng.uniform(-1e-3, 5e-3, size) * (rng.random() < 0.3)
    piecewise = {}
    for unit in np.flatnonzero(rng.random(size) < rng.choice([0, 0.4])):
        piecewise[int(unit)] = piecewise_cost(rng, low[unit], np.sort(rng.integers(0, 6, 3)))
    return Fleet.of(p_min_mw=low, p_max_mw=high, c0=50, c1=c1, c2=c2, c3=c3, piecewise=piecewise)


def piecewise_cost(rng, start, slopes):
    widths = rng.uniform(10, 60, len(slopes))
    points = start + np.append(0, np.cumsum(widths))
    return Piecewise(tuple(points), tuple(np.append(0, np.cumsum(widths * slopes))))


def loss_formula(rng, size, kind):
    if kind is None:
        return None
    root = rng.normal(size=(size, size))
    if kind == "singular":  # units that share buses
        root = root[rng.integers(0, max(size // 2, 1), size)]
    b = root @ root.T / size if kind != "indefinite" else (root + root.T) / 2
    scale = 0.0 if kind == "linear" else rng.choice([1e-5, 2e-4]) / size**0.5
    return LossFormula(b * scale, rng.uniform(-0.02, 0.02, size) * rng.integers(2), rng.random())


def problem_for(rng, fleet, kind):
    """A demand that the fleet can meet if it has no zones; now and then at an end or a corner."""
    loss = loss_formula(rng, len(fleet), kind)
    share = np.clip(rng.uniform(-0.1, 1.1) + rng.uniform(-0.1, 0.1, len(fleet)), 0, 1)
    if rng.random() < 0.1:
        share = rng.integers(0, 2, len(fleet))
    p_mw = fleet.p_min_mw + share * (fleet.p_max_mw - fleet.p_min_mw)
    return Problem(fleet, Problem(fleet, 0.0, loss).mismatch_mw(p_mw), loss)


def nonconvex_fleet(rng, size):
    """Zones, valve points, concave, cubic and bent piecewise costs, twins, and narrowed ranges."""
    fleet = convex_fleet(rng, size)
    low, high = fleet.p_min_mw, fleet.p_max_mw

    def some():
        return rng.random(size) < rng.choice([0, 0.5, 1])

    bent = {int(k): piecewise_cost(rng, low[k], rng.uniform(-3, 6, 4)) for k in np.where(some())[0]}
    costs = replace(
        fleet.costs,
        c2=fleet.costs.c2 * np.where(some(), rng.choice([-1, 20], size), 1),
        c3=fleet.costs.c3 + some() * rng.uniform(-5e-5, 5e-5, size),
        valve_e=some() * rng.choice([3.0, 100.0, 200.0], size),
        valve_f=rng.uniform(0.03, 0.09, size),
        piecewise=bent if rng.random() < 0.4 else fleet.costs.piecewise,
    )
    fleet = replace(fleet, costs=costs, zones=zones_for(rng, fleet, some()))
    if rng.random() < 0.3:
        fleet = fleet.within(low + (high - low) * rng.uniform(0, 0.3, size), high)
    if rng.random() < 0.3:
        fleet = replace(fleet.take(rng.integers(0, size, size)), labels=fleet.labels)
    return fleet


def zones_for(rng, fleet, chosen):
    zones = {}
    for unit in np.flatnonzero(chosen & (fleet.p_max_mw > fleet.p_min_mw)):
        low, high = fleet.p_min_mw[unit], fleet.p_max_mw[unit]
        edges = np.sort(rng.uniform(low, high, 2 * rng.integers(1, 3)))
        if rng.random() < 0.3:  # off, or else well above the minimum
            edges[0] = low
        zones[int(unit)] = tuple(map(tuple, edges.reshape(-1, 2).tolist()))
    return zones


def with_limits(rng, problem, count):
    """Rows that pass near a dispatch with about the right total, so that some bind."""
    low, high = problem.fleet.p_min_mw, problem.fleet.p_max_mw
    share = (problem.demand_mw - low.sum()) / max((high - low).sum(), 1.0)
    rows = rng.uniform(-1, 1, (count, len(low))) * (rng.random((count, len(low))) < 0.7)
    upper = rows @ (low + share * (high - low)) + rng.uniform(-8, 25, count)
    return replace(problem, limits=LinearLimits(rows, upper))
