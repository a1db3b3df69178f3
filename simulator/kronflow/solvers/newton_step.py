"""One iteration of method `newton`: the QP subproblem for the move of the outputs.

The QP holds only the units that are off their limits or would gain by leaving them, and only the
flow limits that the move would violate. Both sets grow until its solution is that of the full QP.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Floats, Ints
from kronflow.solvers.engines.dense_qp import DenseProgramme, Optimum, made_definite
from kronflow.solvers.merit_order import Segments

_AT_LIMIT_MW = 1e-9
_ALWAYS_ALL_UP_TO = 24
"""With so few segments, choosing among them costs more than it saves."""


class LocalModel(Protocol):
    """Losses and flow limits near the present outputs, as functions of the move from them."""

    delivery: Floats
    """The balance holds, to first order, when `delivery @ move = shortfall_mw`."""
    shortfall_mw: float
    rows: Floats
    margin: Floats
    """The limits known so far: `rows @ move <= margin`."""
    row_prices: Floats
    """The last iteration's multipliers of the first rows."""
    binding: Bools
    """The rows that had a price, and are at their limit."""
    prices: Floats
    """The last iteration's LMP at each unit."""
    curvature: Callable[[Ints], Floats]
    """Among the given units, the Hessian of the losses and flows, weighted by their prices."""

    def add_violated_limits(self, move_mw: Floats) -> bool:
        """Add rows that this move would violate; False if there are none."""


@dataclass(frozen=True, eq=False)
class Step:
    move_mw: Floats
    balance_price: float
    row_prices: Floats
    cost_change: float
    """Predicted, including the Hessian of the Lagrangian."""
    price_error: float
    """How far the present outputs are from meeting the optimality conditions, per MWh."""
    elastic: bool
    """Whether some limit had to be relaxed."""


class Subproblem:
    def __init__(
        self, fleet: Fleet, segments: Segments, p_mw: Floats, model: LocalModel, damping: float
    ) -> None:
        self._model, self._damping = model, damping
        self._unit, self._size = segments.unit, len(fleet)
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
        self._moving = self._can_fall & self._can_rise | self._would_gain(self._reduced)
        self._working = self._moving.copy()
        if len(fill) <= _ALWAYS_ALL_UP_TO:
            self._working = self._can_fall | self._can_rise
        self._hessian = np.zeros((0, 0))
        self._bound_prices, self._row_prices = -self._reduced * ~self._moving, model.row_prices

    def solve(self, penalty: float, price_scale: float, elastic: bool = False) -> Step | None:
        """The step. Limits that are infeasible, or cost over `penalty` per MW, are relaxed."""
        model = self._model
        delivery = model.delivery[self._unit]
        sign = 1.0 if model.shortfall_mw >= 0 else -1.0
        to_limits = np.where(sign * delivery > 0, self._up, self._down)
        reach, needed = sign * delivery * to_limits, abs(model.shortfall_mw) + _AT_LIMIT_MW
        if reach.sum() <= needed:
            return self._step_to_limits(to_limits, delivery, sign)
        if reach[self._working].sum() <= 2 * needed:
            self._add_cheapest(
                reach, sign * self._slope / np.where(reach > 0, delivery, 1), 2 * needed
            )
        while True:
            working = np.flatnonzero(self._working)
            if (optimum := self._solve_working(working, penalty, price_scale, elastic)) is None:
                return None
            move_mw = np.bincount(self._unit[working], optimum.x, self._size).astype(float)
            elastic = bool((model.rows @ move_mw - model.margin > 1e-7).any())
            prices = optimum.balance_price * model.delivery - optimum.row_prices @ model.rows
            entering = self._would_gain(self._slope - prices[self._unit]) & ~self._working
            self._working |= entering
            if not model.add_violated_limits(move_mw) and not entering.any():
                break
        x, hessian = optimum.x, self._hessian
        change = float(self._slope[working] @ x + x @ hessian @ x / 2)
        error = float(np.abs(hessian @ x).max())
        return Step(move_mw, optimum.balance_price, optimum.row_prices, change, error, elastic)

    def _would_gain(self, reduced: Floats) -> Bools:
        return (self._can_rise & (reduced < -1e-10)) | (self._can_fall & (reduced > 1e-10))

    def _add_cheapest(self, reach: Floats, rank: Floats, needed: float) -> None:
        """Add the cheapest further segments until the balance is within their reach."""
        idle = np.flatnonzero(~self._working & (reach > 0))
        idle = idle[np.argsort(rank[idle])]
        count = np.searchsorted(np.cumsum(reach[idle]), needed) + 1
        self._working[idle[:count]] = True

    def _step_to_limits(self, to_limits: Floats, delivery: Floats, sign: float) -> Step:
        """The balance is out of reach, or only just within it: go as far as the units can."""
        movable = (self._can_fall | self._can_rise) & (delivery != 0)
        prices = sign * self._slope[movable] / delivery[movable]
        price = sign * float(prices.max()) if len(prices) else 0.0
        move_mw = np.bincount(self._unit, to_limits, self._size).astype(float)
        error = abs(price) * float(np.abs(to_limits).max() > _AT_LIMIT_MW)
        row_prices = np.zeros(len(self._model.margin))
        return Step(move_mw, price, row_prices, float(self._slope @ to_limits), error, False)

    def _solve_working(
        self, working: Ints, penalty: float, scale: float, elastic: bool
    ) -> Optimum | None:
        model, units = self._model, self._unit[working]
        if len(working) != len(self._hessian):
            self._hessian = self._convex_hessian(working, scale)
        # Taking out a typical price keeps the numbers small near the optimum.
        price, balance = float(model.prices[units].sum()) / len(units), model.delivery[units]
        programme = DenseProgramme(
            hessian=self._hessian,
            gradient=self._slope[working] - price * balance,
            low=self._down[working],
            high=self._up[working],
            balance=balance,
            total=model.shortfall_mw,
            rows=model.rows[:, units],
            margin=model.margin,
            start_bound_prices=self._bound_prices[working],
            start_row_prices=np.concatenate(
                [self._row_prices, np.zeros(len(model.margin) - len(self._row_prices))]
            ),
        )
        optimum = None if elastic else programme.solve()
        if optimum is None or optimum.row_prices.max(initial=0) > penalty:
            optimum = programme.solve_elastic(penalty)
        if optimum is None:
            return None
        self._bound_prices[working], self._row_prices = optimum.bound_prices, optimum.row_prices
        return Optimum(
            optimum.x, optimum.balance_price + price, self._row_prices, optimum.bound_prices
        )

    def _convex_hessian(self, working: Ints, scale: float) -> Floats:
        model, units = self._model, self._unit[working]
        hessian = model.curvature(units) + (units[:, None] == units) * self._cost_curvature[units]
        diagonal = np.einsum("ii->i", hessian)  # A view.
        # A little damping, which fades with the error, breaks ties among linear costs.
        floor = 1e-8 * np.abs(diagonal).max() + 1e-10 * scale
        error = np.abs(self._reduced[working]) / (self._up - self._down)[working].max()
        diagonal += self._damping + floor + 1e-3 * error
        active_rows = np.concatenate([model.delivery[None], model.rows[model.binding]])[:, units]
        return made_definite(hessian, active_rows, self._moving[working], floor)
