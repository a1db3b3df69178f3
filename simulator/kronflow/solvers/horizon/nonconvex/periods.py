"""A lower bound by Lagrangian relaxation of the ramps: each period is solved alone, globally.

It is exact when the periods' own optima meet the ramp limits, and close when few ramps bind.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kronflow.model.errors import ConvergenceError
from kronflow.model.options import Settings
from kronflow.model.types import Floats
from kronflow.solvers.horizon.nonconvex.clock import Clock
from kronflow.solvers.horizon.nonconvex.units import Units
from kronflow.solvers.nonconvex import global_search


def solve_apart(
    units: Units, ramp_prices: Floats, gap: float, clock: Clock, report: Callable[[], None]
) -> tuple[float, Floats, Floats] | None:
    """The bound, the periods' optima and their prices; None if time is short.

    If ramps can bind, it gives up at once on periods that are too slow to prove.
    """
    horizon = replace(units.horizon, low_mw=units.low_mw, high_mw=units.high_mw)
    allowance = np.where(ramp_prices > 0, units.up_mw, units.down_mw)
    priced = np.isfinite(allowance) & (np.arange(len(horizon)) > 0)[:, None]
    ramp_prices = ramp_prices * priced
    bound = -float(np.abs(ramp_prices[priced]) @ allowance[priced])
    cost_adders = -np.diff(ramp_prices, axis=0, append=0) / horizon.hours[:, None]
    solutions, coupled = [], units.are_coupled
    for t, hours in enumerate(horizon.hours):
        report()
        problem = horizon.period(t)
        costs = replace(problem.fleet.costs, c1=problem.fleet.costs.c1 + cost_adders[t])
        problem = replace(problem, fleet=replace(problem.fleet, costs=costs))
        limit_s = clock.left_s * min((4 if coupled else 1) / (len(horizon) - t), 1)
        try:
            solution = global_search.solve(problem, Settings(time_limit=limit_s, gap=gap))
        except ConvergenceError:
            return None
        if solution.interrupted:
            raise KeyboardInterrupt
        if coupled and solution.status != "optimal":
            return None
        bound += hours * (-math.inf if solution.lower_bound is None else solution.lower_bound)
        solutions.append(solution)
        if not clock.left_s and t + 1 < len(horizon):
            return None
    p_mw = np.array([solution.p_mw for solution in solutions])
    prices = np.array([solution.system_lambda for solution in solutions])
    return float(bound), p_mw, prices
