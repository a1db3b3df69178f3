"""Seeded random dispatch problems, awkward ones included."""

import numpy as np

from kronflow.model.costs import Piecewise
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.problem import Problem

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
