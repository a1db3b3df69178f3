"""All periods at once: one sparse QP for the best move of every output in every period.

Limits and ramps are kept exactly. The balances and flow limits are linearised, and may be missed
at a penalty, so the QP always has an answer.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import piqp
from scipy import sparse

from kronflow.model.horizon import Horizon
from kronflow.model.types import Floats, Ints
from kronflow.solvers.optimality import is_definite

_FULL_HESSIAN_UP_TO = 24
"""With more units, only those off their limits bring in the curvature of the losses."""
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"iterative_refinement_always_enabled": True},
    {"kkt_solver": piqp.KKTSolver.sparse_ldlt_ineq_cond},
    {"reg_lower_limit": 1e-8, "eps_duality_gap_abs": 1e-8, "max_iter": 250},
    {"eps_abs": 1e-8, "eps_duality_gap_abs": 1e-7, "tau": 0.9, "max_iter": 250},
)
"""Ties among linear costs can stall PIQP, but seldom under two settings alike."""


class Balances(Protocol):
    """The losses and flow limits of a run of periods, at and near one schedule."""

    p_mw: Floats
    mismatch_mw: Floats
    """Generation less demand and losses, by period and island."""
    overload_mw: Floats
    """Summed, by period."""

    def moved(self, p_mw: Floats) -> Self | None:
        """The same at another schedule; None if that has no power flow."""

    def gains(self) -> Floats:
        """The mismatch per MW of output, by period, island and unit."""

    def curvature(self, t: int, units: Ints) -> Floats | None:
        """The Hessian of the losses and flows, weighted by their prices; None if there is none."""

    def limits(self) -> tuple[Ints, Floats, Floats]:
        """The period of each flow limit known so far, and `rows @ move <= room`."""

    def add_broken_limits(self, move_mw: Floats) -> bool:
        """Add limits that this move would break; False if there are none."""

    def set_prices(self, step: HorizonStep) -> None:
        """Take the prices of a step that was found with the present limits."""


@dataclass(frozen=True, eq=False)
class HorizonStep:
    """Prices are per MWh, but those of ramps are per MW."""

    move_mw: Floats
    balance_prices: Floats
    row_prices: Floats
    ramp_prices: Floats
    cost_change: float
    mismatch_mw: Floats
    overload_mw: Floats
    """What the move is predicted to leave, as is `mismatch_mw`."""


class HorizonProgramme:
    """`penalties` has a row per period: the price of a MWh of imbalance, and of overload."""

    def __init__(self, horizon: Horizon, balances: Balances, price_scale: float) -> None:
        self.horizon, self.balances, p_mw = horizon, balances, balances.p_mw
        self.scale = 100 * price_scale * float(horizon.hours.mean())
        self.weight = horizon.is_running() * horizon.hours[:, None]
        self.free = np.flatnonzero(horizon.high_mw > horizon.low_mw)
        costs = horizon.fleet.costs
        slope = costs.c1 + p_mw * (2 * costs.c2 + 3 * p_mw * costs.c3)
        self.gradient = (slope * self.weight).ravel()[self.free]
        self.hessian = self._hessian()
        gains = balances.gains()
        periods, islands, units = gains.shape
        self.balance = self._by_period(np.arange(periods).repeat(islands), gains.reshape(-1, units))

    def solve(self, penalties: Floats, ease_mw: float = 0.0) -> HorizonStep | None:
        """None if the QP solver fails. `ease_mw` widens every limit and ramp."""
        while True:
            step = self._solve(penalties, ease_mw)
            if step is None or not self.balances.add_broken_limits(step.move_mw):
                return step

    def _solve(self, penalties: Floats, ease_mw: float) -> HorizonStep | None:
        horizon, p_mw, free = self.horizon, self.balances.p_mw, self.free
        hours, mismatch = horizon.hours, self.balances.mismatch_mw
        period, rows, room = self.balances.limits()
        ramped, ramps, fall, rise = self._ramps()
        piece_rows, piece_cost, piece_room, piece_weight = self._pieces()
        # The unknowns: moves, shortfalls, surpluses, overloads, and changes of piecewise costs.
        sizes = [len(free), mismatch.size, mismatch.size, len(room), len(piece_weight)]
        starts, total = np.cumsum([0, *sizes]), sum(sizes)

        def placed(*blocks: tuple[int, sparse.coo_array]) -> sparse.csc_array:
            data, row, col = (
                np.concatenate(part)
                for part in zip(*((m.data, m.row, m.col + starts[k]) for k, m in blocks))  # noqa: B905
            )
            return sparse.csc_array((data, (row, col)), shape=(blocks[0][1].shape[0], total))

        def identity(size: int, sign: float) -> sparse.coo_array:
            return sparse.coo_array((np.full(size, sign), (np.arange(size),) * 2), (size, size))

        imbalance_cost = (penalties[:, 0] * hours).repeat(mismatch.shape[1])
        linear = [self.gradient, imbalance_cost, imbalance_cost, (penalties[:, 1] * hours)[period]]
        low, high = np.zeros(total), np.full(total, np.inf)
        low[: len(free)] = (horizon.low_mw - p_mw).ravel()[free] - ease_mw
        high[: len(free)] = (horizon.high_mw - p_mw).ravel()[free] + ease_mw
        low[starts[4] :] = -np.inf
        inequalities = [
            placed((0, ramps)),
            placed((0, self._by_period(period, rows)), (3, identity(len(room), -1))),
            placed((0, piece_rows), (4, piece_cost)),
        ]
        hessian = self.hessian.copy()
        hessian.resize((total, total))
        equalities = placed(
            (0, self.balance), (1, identity(mismatch.size, 1)), (2, identity(mismatch.size, -1))
        )
        result = _interior_point(
            P=sparse.csc_matrix(hessian / self.scale),
            c=np.concatenate([*linear, piece_weight]) / self.scale,
            A=sparse.csc_matrix(equalities),
            b=-mismatch.ravel(),
            G=sparse.csc_matrix(sparse.vstack(inequalities)),
            h_l=np.append(-fall - ease_mw, np.full(len(room) + len(piece_room), -np.inf)),
            h_u=np.concatenate([rise + ease_mw, room + ease_mw, piece_room]),
            x_l=low,
            x_u=high,
        )
        if result is None:
            return None
        x, short, surplus, over, pieces = np.split(np.array(result.x), starts[1:-1])
        # An interior point leaves a trace of a price on every row.
        upper = np.where(result.z_u > result.s_u, result.z_u, 0) * self.scale
        lower = np.where(result.z_l > result.s_l, result.z_l, 0) * self.scale
        move_mw, ramp_prices = np.zeros(p_mw.shape), np.zeros(p_mw.shape)
        move_mw.flat[free] = x
        ramp_prices.flat[ramped] = (upper - lower)[: len(ramped)]
        return HorizonStep(
            move_mw=move_mw,
            balance_prices=-result.y.reshape(mismatch.shape) * self.scale / hours[:, None],
            row_prices=upper[len(ramped) :][: len(room)] / hours[period],
            ramp_prices=ramp_prices,
            cost_change=float(
                self.gradient @ x + x @ (self.hessian @ x) / 2 + piece_weight @ pieces
            ),
            mismatch_mw=(surplus - short).reshape(mismatch.shape),
            overload_mw=np.bincount(period, over, len(hours)).astype(float),
        )

    def _matrix(self, values: Floats, row: Ints, output: Ints, rows: int) -> sparse.coo_array:
        """Entries by position in the flattened schedule; those of fixed outputs drop out."""
        column = np.full(self.weight.size, -1)
        column[self.free] = np.arange(len(self.free))
        kept = (column[output] >= 0) & (values != 0)
        return sparse.coo_array(
            (values[kept], (row[kept], column[output[kept]])), shape=(rows, len(self.free))
        )

    def _by_period(self, period: Ints, rows: Floats) -> sparse.coo_array:
        count, units = rows.shape
        output = (period[:, None] * units + np.arange(units)).ravel()
        return self._matrix(rows.ravel(), np.arange(count).repeat(units), output, count)

    def _ramps(self) -> tuple[Ints, sparse.coo_array, Floats, Floats]:
        """The ramps that can bind: where each is, its row, and its room to fall and to rise."""
        horizon, units = self.horizon, len(self.horizon.fleet)
        up_mw, down_mw = horizon.ramp_allowances()
        at = np.flatnonzero(horizon.binding_ramps())
        later = np.flatnonzero(at >= units)
        matrix = self._matrix(
            np.append(np.ones(len(at)), -np.ones(len(later))),
            np.append(np.arange(len(at)), later),
            np.append(at, at[later] - units),
            len(at),
        )
        moves = horizon.moves_mw(self.balances.p_mw)
        fall, rise = np.maximum([down_mw + moves, up_mw - moves], 0)
        return at, matrix, fall.ravel()[at], rise.ravel()[at]

    def _pieces(self) -> tuple[sparse.coo_array, sparse.coo_array, Floats, Floats]:
        """A convex piecewise cost lies on or above the line through each of its segments."""
        p_mw, units = self.balances.p_mw, len(self.horizon.fleet)
        none = np.zeros(0, dtype=np.intp)
        slopes, outputs, owners, rooms = [np.zeros(0)], [none], [none], [np.zeros(0)]
        weights: list[float] = []
        for unit, curve in self.horizon.fleet.costs.piecewise.items():
            on = np.flatnonzero(self.horizon.high_mw[:, unit] > self.horizon.low_mw[:, unit])
            now = p_mw[on, unit]
            for start, cost, slope in zip(curve.p_mw, curve.cost, curve.slopes, strict=False):
                slopes.append(np.full(len(on), slope))
                outputs.append(on * units + unit)
                owners.append(len(weights) + np.arange(len(on)))
                rooms.append(curve.value(now) - cost - slope * (now - start))
            weights += self.weight[on, unit].tolist()
        room = np.concatenate(rooms)
        row, shape = np.arange(len(room)), (len(room), len(weights))
        return (
            self._matrix(np.concatenate(slopes), row, np.concatenate(outputs), len(room)),
            sparse.coo_array((-np.ones(len(room)), (row, np.concatenate(owners))), shape=shape),
            room,
            np.array(weights),
        )

    def _hessian(self) -> sparse.csc_array:
        """A block per period, with any negative curvature taken out."""
        horizon, p_mw, size = self.horizon, self.balances.p_mw, len(self.horizon.fleet)
        diagonal = horizon.fleet.costs.curvature(p_mw).clip(0) * self.weight
        movable = horizon.high_mw > horizon.low_mw
        chosen = movable
        if size > _FULL_HESSIAN_UP_TO:
            chosen = (p_mw > horizon.low_mw + 1e-6) & (p_mw < horizon.high_mw - 1e-6)
        values, rows, columns = [], [], []
        for t, hours in enumerate(horizon.hours):
            units = np.flatnonzero(chosen[t])
            if not len(units) or (block := self.balances.curvature(t, units)) is None:
                continue
            block = hours * block + np.diag(diagonal[t, units])
            if not is_definite(block):
                eigenvalues, vectors = np.linalg.eigh(block)
                block = (vectors * eigenvalues.clip(0)) @ vectors.T
            diagonal[t, units] = 0
            at = self.free.searchsorted(t * size + units)
            values.append(block.ravel())
            rows.append(at.repeat(len(at)))
            columns.append(np.tile(at, len(at)))
        own = np.arange(len(self.free))
        places = np.concatenate([own, *rows]), np.concatenate([own, *columns])
        entries = np.concatenate([diagonal[movable], *values])
        return sparse.csc_array((entries, places), shape=(len(own), len(own)))


def _interior_point(**programme: Any) -> Any:
    """PIQP's result, or None."""
    tight = {"eps_abs": 1e-9, "eps_rel": 1e-13, "max_iter": 80}
    tight |= {"eps_duality_gap_abs": 1e-9, "eps_duality_gap_rel": 1e-12}
    for attempt in _ATTEMPTS:
        solver = piqp.SparseSolver()
        for name, value in (tight | attempt).items():
            setattr(solver.settings, name, value)
        solver.setup(**programme)
        status, result = solver.solve(), solver.result
        # High prices magnify rounding, so that the gap cannot close as far.
        info, price = result.info, max(float(np.abs(result.y).max()), 1.0)
        close = max(info.primal_res, info.dual_res / price, info.duality_gap / price) < 1e-8
        if status == piqp.PIQP_SOLVED or (status == piqp.PIQP_MAX_ITER_REACHED and close):
            return result
    return None
