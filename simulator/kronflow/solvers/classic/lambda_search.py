"""The loop that `lambda` and `msl` share: outputs from lambda, then lambda from the mismatch.

It runs several sets of incremental costs side by side, one a row, as `msl` scans its factor.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kronflow.model.errors import InputError
from kronflow.model.fleet import Fleet
from kronflow.model.problem import Problem
from kronflow.model.types import Bools, Floats
from kronflow.model.wording import naming
from kronflow.solvers.capacity import balance_toward, tolerance_mw

_MOST_SWEEPS = 200


@dataclass(frozen=True, eq=False)
class IncrementalCosts:
    """Incremental costs `a0 + a1 u + a2 u^2`, with u the output above `origin_mw`."""

    origin_mw: Floats
    a0: Floats
    a1: Floats
    a2: Floats
    """One row for each search, and never negative. The others are by unit."""


class LambdaTrial(NamedTuple):
    prices: Floats
    p_mw: Floats
    converged: Bools


def require_quadratic(fleet: Fleet, method: str) -> None:
    other = fleet.costs.c3 != 0
    other[list(fleet.costs.piecewise)] = True
    if names := fleet.names(other & (fleet.p_max_mw > fleet.p_min_mw)):
        raise InputError(
            f"Method {method} takes quadratic costs, but "
            f"{naming(names, '[unit {} has|units {} have]')} a cubic or piecewise one. Use "
            "method auto.",
            elements=names,
        )


def iterate(
    problem: Problem, costs: IncrementalCosts, max_iterations: int
) -> Iterator[LambdaTrial]:
    """Yield each iteration, until every row has converged to a balanced dispatch."""
    low, high, loss = problem.fleet.p_min_mw, problem.fleet.p_max_mw, problem.loss
    p_mw = np.tile((low + high) / 2, (len(costs.a2), 1))
    above_origin = p_mw - costs.origin_mw
    prices = (costs.a0 + above_origin * (costs.a1 + costs.a2 * above_origin)).mean(axis=1)
    bracket = np.tile([[-np.inf], [np.inf]], len(prices))
    bracket_mw = np.array([p_mw, p_mw])
    converged, rows = np.zeros(len(prices), dtype=bool), np.arange(len(prices))
    error_before, max_step = np.full(len(prices), np.inf), np.abs(prices) / 8 + 1e-3
    for _ in range(max_iterations):
        outputs, response = _outputs(problem, costs, prices, p_mw)
        p_mw = np.where(converged[:, None], p_mw, outputs)
        mismatch = p_mw.sum(axis=1) - problem.demand_mw
        mismatch -= 0.0 if loss is None else loss.losses_mw(p_mw)
        side = (mismatch > 0).astype(int)
        bracket[side, rows], bracket_mw[side, rows] = prices, p_mw
        converged = converged | (np.abs(mismatch) <= tolerance_mw(problem))
        # Outputs that jump at one lambda, as linear costs do, share what is missing.
        for row in rows[~converged & (bracket[1] - bracket[0] <= 1e-12 * (np.abs(prices) + 1e-3))]:
            shared = balance_toward(problem, bracket_mw[0, row], bracket_mw[1, row])
            if shared is not None:
                p_mw[row], converged[row] = shared, True
        yield LambdaTrial(prices, p_mw, converged)
        if converged.all():
            return
        closed, slow = np.isfinite(bracket).all(axis=0), np.abs(mismatch) > error_before / 2
        max_step = np.where(slow & ~closed, 2 * max_step, max_step)
        step = -mismatch / np.maximum(response, 1e-100)
        open_step = np.where(
            slow, -np.sign(mismatch) * max_step, np.clip(step, -max_step, max_step)
        )
        inside = (prices + step > bracket[0]) & (prices + step < bracket[1]) & ~slow
        middle = np.where(closed, bracket, 0.0).mean(axis=0)
        moved = np.where(closed, np.where(inside, prices + step, middle), prices + open_step)
        prices, error_before = np.where(converged, prices, moved), np.abs(mismatch)


def _outputs(
    problem: Problem, costs: IncrementalCosts, prices: Floats, p_mw: Floats
) -> tuple[Floats, Floats]:
    """The outputs at each lambda, and how fast the power that they deliver grows with it."""
    fleet, loss, price = problem.fleet, problem.loss, prices[:, None]
    origin, delivery = costs.origin_mw, np.ones_like(p_mw)
    down, up = fleet.p_min_mw - origin, fleet.p_max_mw - origin
    if loss is None:
        a1 = costs.a1
        p_mw = origin + _larger_root(costs.a0 - price, a1, costs.a2, down, up)
    else:
        diagonal = 2 * loss.b.diagonal()
        a1, p_mw = costs.a1 + price * diagonal, p_mw.copy()
        for _ in range(_MOST_SWEEPS):
            before = p_mw.copy()
            for k in range(len(fleet)):
                delivered = (
                    1 - loss.b0[k] - 2 * p_mw @ loss.b[k] + diagonal[k] * (p_mw[:, k] - origin[k])
                )
                a0 = costs.a0[k] - prices * delivered
                root = _larger_root(a0, a1[:, k], costs.a2[:, k], down[k], up[k])
                p_mw[:, k] = origin[k] + root
            if np.abs(p_mw - before).max() < 1e-11:
                break
        delivery -= loss.incremental(p_mw)
    p_mw = np.clip(p_mw, fleet.p_min_mw, fleet.p_max_mw)
    steepness = a1 + 2 * costs.a2 * (p_mw - origin)
    free = (p_mw > fleet.p_min_mw + 1e-11) & (p_mw < fleet.p_max_mw - 1e-11) & (steepness > 0)
    return p_mw, (delivery**2 / np.where(free, steepness, np.inf)).sum(axis=1)


def _larger_root(a0: Floats, a1: Floats, a2: Floats, low: Floats, high: Floats) -> Floats:
    """The larger root of `a0 + a1 u + a2 u^2` within limits; or else the cheaper limit."""
    square = a1 * a1 - 4 * a2 * a0
    divisor = a1 + np.sqrt(np.abs(square))
    exists = (square >= 0) & (divisor > 0)
    limit = np.where((a0 + a1 * (low + high) / 2 < 0) & (square >= 0), high, low)
    root = -2 * a0 / np.where(exists, divisor, 1.0)
    return np.where(exists, np.minimum(np.maximum(root, low), high), limit)
