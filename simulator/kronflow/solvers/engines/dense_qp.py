"""Small dense convex quadratic programmes: one equality, some upper limits, and bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from kronflow.model.types import Bools, Floats
from kronflow.solvers.engines.active_set import Minimum, minimise
from kronflow.solvers.engines.cholesky import cholesky, is_definite
from kronflow.solvers.engines.general import by_piqp
from kronflow.solvers.engines.pivoting import block_pivots

_SLACK_DAMPING_MW = 1e4
"""Each slack is damped so that its price doubles over this distance, which keeps H definite."""


@dataclass(frozen=True, eq=False)
class Optimum:
    x: Floats
    balance_price: float
    row_prices: Floats
    bound_prices: Floats
    """Positive at an upper bound, negative at a lower."""


@dataclass(frozen=True, eq=False)
class DenseProgramme:
    """Minimise x'Hx/2 + g'x with `balance @ x = total`, `rows @ x <= margin`, low <= x <= high."""

    hessian: Floats
    gradient: Floats
    low: Floats
    high: Floats
    balance: Floats
    total: float
    rows: Floats
    margin: Floats
    start_bound_prices: Floats
    start_row_prices: Floats
    """Multipliers from an earlier, similar programme, whose signs give the first active set."""

    def solve(self) -> Optimum | None:
        """None if it is infeasible. Both methods use an active set, so bounds are met exactly."""
        problem = self.hessian, self.gradient, np.concatenate([self.balance[None], self.rows])
        low = np.concatenate([self.low, [self.total], np.full(len(self.margin), -np.inf)])
        high = np.concatenate([self.high, [self.total], self.margin])
        warm_start = np.concatenate([self.start_bound_prices, [0], self.start_row_prices])
        found = block_pivots(
            *problem, low, high, warm_start=warm_start, tolerance=1e-9, most_pivots=20
        )
        if found and (optimum := self._accepted(found)):
            return optimum
        scale = float(self.hessian.trace()) / len(self.hessian)
        for guess in (warm_start, None) if warm_start.any() else (None,):
            found = minimise(
                *problem, low, high, scale=scale, equalities=1, warm_start=guess, eps_prox=0
            )
            if (optimum := self._accepted(found)) or found.infeasible:
                return optimum
        return None

    def _accepted(self, found: Minimum) -> Optimum | None:
        if not (found.solved and self._is_feasible(found.x)):
            return None
        prices = found.row_prices
        return Optimum(found.x, -float(prices[0]), np.maximum(prices[1:], 0), found.bound_prices)

    def solve_elastic(self, penalty: float) -> Optimum | None:
        """As `solve`, but any row may be exceeded at `penalty` per MW."""
        soft = (self.margin < 0) | (self.start_row_prices >= penalty / 2)
        programme, size = self, len(self.low)
        while True:
            relaxed = programme._with_slacks(soft, penalty)
            optimum = relaxed.solve()
            if optimum is not None:
                above_penalty = ~soft & (optimum.row_prices > penalty)
                if not above_penalty.any():
                    break
                soft |= above_penalty
                bounds, rows = optimum.bound_prices[:size], optimum.row_prices
                programme = replace(self, start_bound_prices=bounds, start_row_prices=rows)
            elif soft.all():
                optimum = relaxed._solve_by_interior_point()
                break
            else:
                soft[:] = True
        if optimum is None:
            return None
        return replace(optimum, x=optimum.x[:size], bound_prices=optimum.bound_prices[:size])

    def _solve_by_interior_point(self) -> Optimum | None:
        """Slower, but not troubled by rows that are nearly parallel."""
        scale = max(float(np.abs(self.gradient).max()), 1e-12) / 100
        result = by_piqp(
            scale,
            P=self.hessian,
            c=self.gradient,
            A=self.balance[None],
            b=np.array([self.total]),
            G=self.rows,
            h_u=self.margin,
            x_l=self.low,
            x_u=self.high,
        )
        if not self._is_feasible(np.array(result.x)):
            return None
        x = np.clip(result.x, self.low, self.high)
        at_low, at_high = result.z_bl > x - self.low, result.z_bu > self.high - x
        binding = result.z_u > self.margin - self.rows @ x
        return Optimum(
            np.where(at_low, self.low, np.where(at_high, self.high, x)),
            -float(result.y[0]) * scale,
            binding * result.z_u * scale,
            (at_high * result.z_bu - at_low * result.z_bl) * scale,
        )

    def _is_feasible(self, x: Floats) -> bool:
        tolerance = 1e-7 + 1e-6 * np.abs(x).max()
        balanced = abs(self.balance @ x - self.total) <= tolerance
        return bool(balanced and (self.rows @ x <= self.margin + tolerance).all())

    def _with_slacks(self, soft: Bools, penalty: float) -> DenseProgramme:
        """The elastic problem. Slacks count from the present excess, so their damping fades."""
        size, count = len(self.low), int(soft.sum())
        excess = np.maximum(-self.margin, 0) * soft
        hessian = np.diag(np.full(size + count, penalty / _SLACK_DAMPING_MW))
        hessian[:size, :size] = self.hessian
        return DenseProgramme(
            hessian=hessian,
            gradient=np.append(self.gradient, np.full(count, penalty)),
            low=np.append(self.low, -excess[soft]),
            high=np.append(self.high, np.full(count, 1e9)),
            balance=np.append(self.balance, np.zeros(count)),
            total=self.total,
            rows=np.hstack([self.rows, -np.eye(len(soft))[:, soft]]),
            margin=self.margin + excess,
            start_bound_prices=np.append(
                self.start_bound_prices, -1.0 * (self.start_row_prices[soft] < 0.99 * penalty)
            ),
            start_row_prices=self.start_row_prices,
        )


def made_definite(hessian: Floats, active_rows: Floats, free: Bools, floor: float) -> Floats:
    """A positive definite matrix with the same reduced Hessian, if that is positive definite.

    The reduced Hessian acts on the moves of the `free` variables that keep `active_rows @ x` at
    zero. The active constraints allow no other moves, so keeping it keeps Newton's fast
    convergence.
    """
    if is_definite(hessian):
        return hessian
    if free.any():
        moves = linalg.null_space(active_rows[:, free])
        along = hessian[:, free] @ moves
        if (root := cholesky(moves.T @ along[free])) is not None:
            half = linalg.solve_triangular(root, along.T, lower=True) if len(root) else along.T
            kept = half.T @ half
            return kept + _with_absolute_eigenvalues(hessian - kept, floor)
    return _with_absolute_eigenvalues(hessian, floor)


def _with_absolute_eigenvalues(matrix: Floats, floor: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * (np.abs(values) + floor)) @ vectors.T
