"""Checks and brute-force optima of single-period problems. They share nothing with the solvers."""

import itertools

import numpy as np
from scipy.optimize import minimize


def allowed_rows(problem, outputs, row_slack=0.0):
    """Which rows of outputs keep their ranges, zones and flow limits."""
    fleet = problem.fleet
    ok = ((outputs >= fleet.p_min_mw) & (outputs <= fleet.p_max_mw)).all(axis=1)
    for unit, zones in fleet.zones.items():
        for low, high in zones:
            ok &= (outputs[:, unit] <= low) | (outputs[:, unit] >= high)
    if problem.limits is not None:
        ok &= (outputs @ problem.limits.rows.T <= problem.limits.upper + row_slack).all(axis=1)
    return ok


def assert_feasible(problem, p_mw):
    assert abs(problem.mismatch_mw(p_mw)) <= 1e-8
    assert allowed_rows(problem, p_mw[None], 1e-7)[0]


def assert_stationary(problem, solution, slack=1e-7):
    """No unit gains by a small move at the solution's prices."""
    fleet, p_mw = problem.fleet, solution.p_mw
    gain = 1 if problem.loss is None else 1 - problem.loss.incremental(p_mw)
    worth = solution.system_lambda * gain
    if problem.limits is not None:
        worth = worth - solution.limit_prices @ problem.limits.rows
    rising, falling = (fleet.costs.slope(p_mw + side * 1e-8) - worth for side in (1, -1))
    assert (rising[p_mw < fleet.p_max_mw - 1e-8] > -slack).all()
    assert (falling[p_mw > fleet.p_min_mw + 1e-8] < slack).all()


def cheapest_on_grid(problem, cells=40_000):
    """The least cost with all units but one on a grid that has every kink; inf if none fits."""
    fleet, size = problem.fleet, len(problem.fleet)
    grids = [_grid(fleet, unit, round(cells ** (1 / max(size - 1, 1)))) for unit in range(size)]
    best = np.inf
    for swing in range(size):
        axes = [[0.0] if unit == swing else grid for unit, grid in enumerate(grids)]
        outputs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, size)
        need = problem.demand_mw - outputs.sum(axis=1)
        if problem.loss is not None:
            gain = 1 - problem.loss.incremental(outputs)[:, swing]
            need += problem.loss.losses_mw(outputs)
            square = gain**2 - 4 * problem.loss.b[swing, swing] * need
            need = 2 * need / (gain + np.sqrt(np.where(square < 0, np.nan, square)))
        outputs[:, swing] = need
        costs = fleet.costs.value(outputs[allowed_rows(problem, outputs)]).sum(axis=1)
        best = min(best, costs.min(initial=np.inf))
    return best


def _grid(fleet, unit, count):
    low, high, costs = fleet.p_min_mw[unit], fleet.p_max_mw[unit], fleet.costs
    points = [*np.linspace(low, high, count), *np.ravel(fleet.zones.get(unit, ()))]
    if unit in costs.piecewise:
        points += costs.piecewise[unit].p_mw
    if costs.has_valve[unit]:
        points += list(np.arange(costs.valve_origin_mw[unit], high, np.pi / costs.valve_f[unit]))
    return np.unique(np.clip(points, low, high))


def cheapest_over_zones(problem):
    """The least cost that SLSQP finds over every choice of stretches, for smooth costs."""
    fleet, limits, best = problem.fleet, problem.limits, np.inf
    constraints = [{"type": "eq", "fun": problem.mismatch_mw}]
    if limits is not None:
        constraints.append({"type": "ineq", "fun": lambda p: limits.upper - limits.rows @ p})
    for box in itertools.product(*map(fleet.allowed, range(len(fleet)))):
        p_mw = minimize(
            fleet.cost,
            np.mean(box, axis=1),
            jac=fleet.costs.slope,
            method="SLSQP",
            bounds=box,
            constraints=constraints,
            options={"ftol": 1e-11, "maxiter": 200},
        ).x.clip(*np.transpose(box))
        if abs(problem.mismatch_mw(p_mw)) < 1e-7 and allowed_rows(problem, p_mw[None], 1e-7)[0]:
            best = min(best, fleet.cost(p_mw))
    return best
