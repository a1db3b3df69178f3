"""One round of method `newton`: the best move of the outputs on an exact quadratic model.

Only units that are off their limits, or want to be, enter the QP, and only limits that the move
would break. Both sets grow until the answer is that of the whole problem.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Floats, Ints
from kronflow.solvers.merit_order import Segments
from kronflow.solvers.qp import Optimum, Programme

_AT_LIMIT_MW = 1e-9
_ALWAYS_ALL_UP_TO = 24
"""With so few segments, choosing among them costs more than it saves."""


class LocalModel(Protocol):
    """Losses and flow limits near the present outputs, as functions of the move from them."""

    delivery: Floats
    """The balance holds, to first order, when `delivery @ move = shortfall_mw`."""
    shortfall_mw: float
    rows: Floats
    room: Floats
    """The limits known so far: `rows @ move <= room`."""
    binding: Bools
    """The rows that had a price in the last round."""
    prices: Floats
    """The last round's price at each unit."""

    def curvature(self, units: Ints) -> Floats:
        """The Hessian of the losses and flows, weighted by their prices."""

    def add_broken_limits(self, move_mw: Floats) -> bool:
        """Add rows that this move would break; False if there are none."""


@dataclass(frozen=True, eq=False)
class Step:
    move_mw: Floats
    balance_price: float
    row_prices: Floats
    cost_change: float
    """Predicted, with the priced curvature of losses and flows."""
    price_error: float
    """How far the present outputs are from meeting the optimality conditions, per MWh."""
    elastic: bool
    """Whether some limit could not be held."""


class Subproblem:
    def __init__(
        self, fleet: Fleet, segments: Segments, p_mw: Floats, model: LocalModel, damping: float
    ) -> None:
        self._model, self._unit, self._damping, self._size = (
            model,
            segments.unit,
            damping,
            len(fleet),
        )
        fill = segments.fill(p_mw)
        self._down, self._up = -fill, segments.width_mw - fill
        self._can_fall, self._can_rise = fill > _AT_LIMIT_MW, self._up > _AT_LIMIT_MW
        self._slope = segments.marginal(fill)
        costs = fleet.costs
        if costs.valve_e.any():
            # A range that ends on a valve point takes the slope from inside.
            inside = np.minimum(p_mw, fleet.p_max_mw - 1e-6)
            self._slope += (costs.slope(inside) - costs.without_valves().slope(inside))[self._unit]
        self._cost_curvature = costs.curvature(p_mw)
        self._reduced = self._slope - model.prices[self._unit]
        self._working = self._can_fall & self._can_rise | self._wanting(self._reduced)
        if len(fill) <= _ALWAYS_ALL_UP_TO:
            self._working = self._can_fall | self._can_rise
        self._convex: tuple[tuple[int, int], Floats, float] | None = None

    def solve(self, penalty: float, price_scale: float, elastic: bool = False) -> Step | None:
        """The step; limits that cannot be held, or only at over `penalty` per MW, give way."""
        model = self._model
        delivery = model.delivery[self._unit]
        sign = 1.0 if model.shortfall_mw >= 0 else -1.0
        corner = np.where(sign * delivery > 0, self._up, self._down)
        reach, needed = sign * delivery * corner, abs(model.shortfall_mw) + _AT_LIMIT_MW
        if reach.sum() <= needed:
            return self._step_to_corner(corner, delivery, sign)
        if reach[self._working].sum() <= 2 * needed:
            self._enlist(reach, sign * self._slope / np.where(reach > 0, delivery, 1), 2 * needed)
        while True:
            working = np.flatnonzero(self._working)
            programme, hessian, stiffness = self._programme(working, price_scale)
            optimum = None if elastic else programme.solve()
            if optimum is None or optimum.row_prices.max(initial=0) > penalty:
                optimum = programme.solve_elastic(penalty)
            if optimum is None:
                return None
            elastic = bool((programme.rows @ optimum.x - programme.room > 1e-7).any())
            optimum = self._unshifted(optimum, working, stiffness)
            move_mw = np.bincount(self._unit[working], optimum.x, self._size).astype(float)
            prices = optimum.balance_price * model.delivery - optimum.row_prices @ model.rows
            entering = self._wanting(self._slope - prices[self._unit]) & ~self._working
            self._working |= entering
            if not model.add_broken_limits(move_mw) and not entering.any():
                break
        x = optimum.x
        change = float(self._slope[working] @ x + x @ hessian @ x / 2)
        error = float(np.abs(hessian @ x).max())
        return Step(move_mw, optimum.balance_price, optimum.row_prices, change, error, elastic)

    def _wanting(self, reduced: Floats) -> Bools:
        return (self._can_rise & (reduced < -1e-10)) | (self._can_fall & (reduced > 1e-10))

    def _enlist(self, reach: Floats, rank: Floats, needed: float) -> None:
        """Take in the cheapest further segments until the balance is within their reach."""
        idle = np.flatnonzero(~self._working & (reach > 0))
        idle = idle[np.argsort(rank[idle])]
        count = np.searchsorted(np.cumsum(reach[idle]), needed) + 1
        self._working[idle[:count]] = True

    def _step_to_corner(self, corner: Floats, delivery: Floats, sign: float) -> Step:
        """The balance is out of reach, or only just within it: go as far as the units can."""
        movable = (self._can_fall | self._can_rise) & (delivery != 0)
        prices = sign * self._slope[movable] / delivery[movable]
        price = sign * float(prices.max()) if len(prices) else 0.0
        move_mw = np.bincount(self._unit, corner, self._size).astype(float)
        error = abs(price) * float(np.abs(corner).max() > _AT_LIMIT_MW)
        row_prices = np.zeros(len(self._model.room))
        return Step(move_mw, price, row_prices, float(self._slope @ corner), error, False)

    def _programme(self, working: Ints, price_scale: float) -> tuple[Programme, Floats, float]:
        model, units = self._model, self._unit[working]
        balance, rows = model.delivery[units], model.rows[:, units]
        held, targets = self._held(working)
        hessian, stiffness = self._convex_hessian(working, held, price_scale)
        # Taking out the last price of the balance keeps the numbers small near the optimum.
        gradient = self._slope[working] - self._last_price(working) * balance
        stiff = hessian
        if stiffness:
            stiff = hessian + stiffness * held.T @ held
            gradient = gradient - stiffness * targets @ held
        low, high = self._down[working], self._up[working]
        programme = Programme(
            stiff, gradient, low, high, balance, model.shortfall_mw, rows, model.room
        )
        return programme, hessian, stiffness

    def _last_price(self, working: Ints) -> float:
        return float(self._model.prices[self._unit[working]].mean())

    def _held(self, working: Ints) -> tuple[Floats, Floats]:
        """The balance and the limits that are likely to bind, and their right-hand sides."""
        model, units = self._model, self._unit[working]
        rows = np.vstack([model.delivery[units], model.rows[model.binding][:, units]])
        return rows, np.append(model.shortfall_mw, model.room[model.binding])

    def _unshifted(self, optimum: Optimum, working: Ints, stiffness: float) -> Optimum:
        return Optimum(
            optimum.x, optimum.balance_price + self._last_price(working), optimum.row_prices
        )

    def _convex_hessian(self, working: Ints, held: Floats, scale: float) -> tuple[Floats, float]:
        """The Hessian, and the stiffness along `held` that makes it positive definite.

        Stiffness costs nothing while those constraints bind, so convergence stays quadratic.
        """
        if self._convex is not None and self._convex[0] == held.shape:
            return self._convex[1:]
        units, place = np.unique(self._unit[working], return_inverse=True)
        hessian = self._model.curvature(units) + np.diag(self._cost_curvature[units])
        if len(units) < len(working):
            hessian = hessian[np.ix_(place, place)]
        diagonal = np.diag_indices(len(working))
        # A little damping, which fades with the error, settles ties among linear costs.
        width = (self._up - self._down)[working]
        floor = 1e-8 * np.abs(hessian[diagonal]).max() + 1e-10 * scale
        hessian[diagonal] += (
            self._damping + floor + 1e-3 * np.abs(self._reduced[working]) / width.max()
        )
        stiffness = 0.0
        if not _is_definite(hessian):
            size = float(np.abs(hessian).max())
            pressed = ~self._wanting(self._reduced)[working]
            pressed &= ~(self._can_fall & self._can_rise)[working]
            hessian[diagonal] += size * pressed
            stiffness = 100 * size
            stiff = hessian + stiffness * held.T @ held
            if not _is_definite(stiff):
                values, vectors = np.linalg.eigh(stiff)
                lift = np.maximum(np.abs(values), 100 * floor) - values
                hessian += (vectors * lift) @ vectors.T
        self._convex = (held.shape, hessian, stiffness)
        return hessian, stiffness


def _is_definite(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
