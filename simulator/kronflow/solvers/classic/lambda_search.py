"""The loop that `lambda` and `msl` share: outputs from lambda, then lambda from the mismatch.

It runs several sets of incremental costs side by side, one a row, as `msl` scans its factor.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kronflow.model.errors import InputError, name_some
from kronflow.model.fleet import Fleet
from kronflow.model.problem import Problem
from kronflow.model.types import Bools, Floats
from kronflow.solvers.capacity import balance_toward, tolerance_mw

_MOST_SWEEPS = 200


@dataclass(frozen=True, eq=False)
class Incremental:
    """Incremental costs `level + rise u + bend u^2`, with u the output above `origin_mw`."""

    origin_mw: Floats
    level: Floats
    rise: Floats
    bend: Floats
    """One row for each search, and never negative. The others are by unit."""


class LambdaTrial(NamedTuple):
    prices: Floats
    p_mw: Floats
    settled: Bools


def require_quadratic(fleet: Fleet, method: str) -> None:
    other = fleet.costs.c3 != 0
    other[list(fleet.costs.piecewise)] = True
    if names := fleet.names(other & (fleet.p_max_mw > fleet.p_min_mw)):
        raise InputError(
            f"Method {method} takes quadratic costs, but unit {name_some(names)} has a cubic or "
            "piecewise one. Use method auto.",
            elements=names,
        )


def iterate(problem: Problem, costs: Incremental, most_rounds: int) -> Iterator[LambdaTrial]:
    """Every round, until all rows have settled on a balanced dispatch or the rounds run out."""
    low, high, loss = problem.fleet.p_min_mw, problem.fleet.p_max_mw, problem.loss
    p_mw = np.tile((low + high) / 2, (len(costs.bend), 1))
    above_origin = p_mw - costs.origin_mw
    prices = (costs.level + above_origin * (costs.rise + costs.bend * above_origin)).mean(axis=1)
    bracket = np.tile([[-np.inf], [np.inf]], len(prices))
    bracket_mw = np.array([p_mw, p_mw])
    settled, rows = np.zeros(len(prices), dtype=bool), np.arange(len(prices))
    error_before, stride = np.full(len(prices), np.inf), np.abs(prices) / 8 + 1e-3
    for _ in range(most_rounds):
        outputs, response = _outputs(problem, costs, prices, p_mw)
        p_mw = np.where(settled[:, None], p_mw, outputs)
        mismatch = p_mw.sum(axis=1) - problem.demand_mw
        mismatch -= 0.0 if loss is None else loss.losses_mw(p_mw)
        side = (mismatch > 0).astype(int)
        bracket[side, rows], bracket_mw[side, rows] = prices, p_mw
        settled = settled | (np.abs(mismatch) <= tolerance_mw(problem))
        # Outputs that jump at one lambda, as linear costs do, share what is missing.
        for row in rows[~settled & (bracket[1] - bracket[0] <= 1e-12 * (np.abs(prices) + 1e-3))]:
            shared = balance_toward(problem, bracket_mw[0, row], bracket_mw[1, row])
            if shared is not None:
                p_mw[row], settled[row] = shared, True
        yield LambdaTrial(prices, p_mw, settled)
        if settled.all():
            return
        closed, slow = np.isfinite(bracket).all(axis=0), np.abs(mismatch) > error_before / 2
        stride = np.where(slow & ~closed, 2 * stride, stride)
        step = -mismatch / np.maximum(response, 1e-100)
        open_step = np.where(slow, -np.sign(mismatch) * stride, np.clip(step, -stride, stride))
        inside = (prices + step > bracket[0]) & (prices + step < bracket[1]) & ~slow
        middle = np.where(closed, bracket, 0.0).mean(axis=0)
        moved = np.where(closed, np.where(inside, prices + step, middle), prices + open_step)
        prices, error_before = np.where(settled, prices, moved), np.abs(mismatch)


def _outputs(
    problem: Problem, costs: Incremental, prices: Floats, p_mw: Floats
) -> tuple[Floats, Floats]:
    """The outputs at each lambda, and how fast the power that they deliver grows with it."""
    fleet, loss, price = problem.fleet, problem.loss, prices[:, None]
    origin, gain = costs.origin_mw, np.ones_like(p_mw)
    down, up = fleet.p_min_mw - origin, fleet.p_max_mw - origin
    if loss is None:
        rise = costs.rise
        p_mw = origin + _larger_root(costs.level - price, rise, costs.bend, down, up)
    else:
        own = 2 * loss.b.diagonal()
        rise, p_mw = costs.rise + price * own, p_mw.copy()
        for _ in range(_MOST_SWEEPS):
            before = p_mw.copy()
            for k in range(len(fleet)):
                delivered = (
                    1 - loss.b0[k] - 2 * p_mw @ loss.b[k] + own[k] * (p_mw[:, k] - origin[k])
                )
                level = costs.level[k] - prices * delivered
                root = _larger_root(level, rise[:, k], costs.bend[:, k], down[k], up[k])
                p_mw[:, k] = origin[k] + root
            if np.abs(p_mw - before).max() < 1e-11:
                break
        gain -= loss.incremental(p_mw)
    p_mw = np.clip(p_mw, fleet.p_min_mw, fleet.p_max_mw)
    steepness = rise + 2 * costs.bend * (p_mw - origin)
    free = (p_mw > fleet.p_min_mw + 1e-11) & (p_mw < fleet.p_max_mw - 1e-11) & (steepness > 0)
    return p_mw, (gain**2 / np.where(free, steepness, np.inf)).sum(axis=1)


def _larger_root(level: Floats, rise: Floats, bend: Floats, low: Floats, high: Floats) -> Floats:
    """The larger root of `level + rise u + bend u^2` within limits; or else the cheaper limit."""
    square = rise * rise - 4 * bend * level
    divisor = rise + np.sqrt(np.abs(square))
    exists = (square >= 0) & (divisor > 0)
    limit = np.where((level + rise * (low + high) / 2 < 0) & (square >= 0), high, low)
    root = -2 * level / np.where(exists, divisor, 1.0)
    return np.where(exists, np.minimum(np.maximum(root, low), high), limit)
