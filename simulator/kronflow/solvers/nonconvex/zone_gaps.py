"""The reachable demands on either side of one that the prohibited zones rule out."""

from __future__ import annotations

import math
import time

from kronflow.model.problem import Problem
from kronflow.solvers.capacity import demand_range, tolerance_mw


def nearest_demands(problem: Problem, deadline: float) -> tuple[float, ...] | None:
    """None if the demand itself is within reach; empty if `time.monotonic` passes the deadline.

    It chooses an allowed range for one zoned unit after another, as long as the demand lies between
    the least and the most that the choices so far can deliver.
    """
    demand, tolerance, zoned = problem.demand_mw, tolerance_mw(problem), list(problem.fleet.zones)
    below, above = -math.inf, math.inf
    stack, seen = [(problem.fleet, 0)], set()
    while stack:
        if time.monotonic() > deadline:
            return ()
        fleet, chosen = stack.pop()
        least, most = demand_range(fleet, problem.loss)
        if most < demand - tolerance:
            below = max(below, most)
        elif least > demand + tolerance:
            above = min(above, least)
        elif chosen == len(zoned):
            return None
        elif (state := (chosen, round(least, 9), round(most, 9))) not in seen:
            if problem.loss is None:  # then only the sums matter, not who gives what
                seen.add(state)
            for piece in fleet.allowed(zoned[chosen]):
                low, high = fleet.p_min_mw.copy(), fleet.p_max_mw.copy()
                low[zoned[chosen]], high[zoned[chosen]] = piece
                stack.append((fleet.within(low, high), chosen + 1))
    return tuple(nearest for nearest in (below, above) if math.isfinite(nearest))
