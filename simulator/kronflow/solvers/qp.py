"""Small dense convex quadratic programmes: one equality, some upper limits, and bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace

import daqp
import numpy as np

from kronflow.model.types import Bools, Floats

_EQUALITY = 5  # DAQP's code
_TOLERANCE_MW = 1e-9
_SLACK_REACH_MW = 1e4
"""Each slack is damped so that its price doubles over this distance, which keeps H definite."""


@dataclass(frozen=True, eq=False)
class Optimum:
    x: Floats
    balance_price: float
    row_prices: Floats


@dataclass(frozen=True, eq=False)
class Programme:
    """Minimise x'Hx/2 + g'x with `balance @ x = total`, `rows @ x <= room`, low <= x <= high."""

    hessian: Floats
    gradient: Floats
    low: Floats
    high: Floats
    balance: Floats
    total: float
    rows: Floats
    room: Floats

    def solve(self) -> Optimum | None:
        """None if it is infeasible. An active-set method, so bounds are met exactly."""
        size, scale = len(self.low), float(self.hessian.diagonal().mean())
        sense = np.zeros(size + 1 + len(self.room), dtype=np.intc)
        sense[size] = _EQUALITY
        x, _, flag, info = daqp.solve(
            self.hessian / scale,
            self.gradient / scale,
            np.vstack([self.balance, self.rows]),
            np.concatenate([self.high, [self.total], self.room]),
            np.concatenate([self.low, [self.total], np.full(len(self.room), -1e30)]),
            sense,
            primal_tol=_TOLERANCE_MW,
            iter_limit=20 * len(sense) + 100,
            eps_prox=0,
        )
        if flag < 1:
            return None
        duals = info["lam"] * scale
        x = np.where(duals[:size] > 0, self.high, np.where(duals[:size] < 0, self.low, x))
        optimum = Optimum(x, -float(duals[size]), np.maximum(duals[size + 1 :], 0))
        return optimum if self._holds(x) else None

    def solve_elastic(self, penalty: float) -> Optimum | None:
        """As `solve`, but any row may be exceeded at `penalty` per MW."""
        soft = self.room < 0
        while True:
            relaxed = self._with_slacks(soft, penalty)
            optimum = relaxed.solve()
            if optimum is None and soft.all():
                optimum = relaxed.solve_by_interior_point()
                break
            dear = ~soft if optimum is None else ~soft & (optimum.row_prices > penalty)
            if not dear.any():
                break
            soft |= dear
        return None if optimum is None else replace(optimum, x=optimum.x[: len(self.low)])

    def solve_by_interior_point(self) -> Optimum | None:
        """Slower, but not troubled by rows that are nearly parallel."""
        import piqp

        scale = max(float(np.abs(self.gradient).max()), 1e-12) / 100
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-12
        solver.setup(
            P=np.asfortranarray(self.hessian / scale),
            c=self.gradient / scale,
            A=np.asfortranarray(self.balance[None]),
            b=np.array([self.total]),
            G=np.asfortranarray(self.rows),
            h_u=self.room,
            x_l=self.low,
            x_u=self.high,
        )
        solver.solve()
        result = solver.result
        x = np.clip(result.x, self.low, self.high)
        x = np.where(result.z_bl > x - self.low, self.low, x)
        x = np.where(result.z_bu > self.high - x, self.high, x)
        if not self._holds(np.array(result.x)):
            return None
        binding = result.z_u > self.room - self.rows @ result.x
        return Optimum(x, -float(result.y[0]) * scale, binding * result.z_u * scale)

    def _holds(self, x: Floats) -> bool:
        slack = 1e-7 + 1e-6 * np.abs(x).max()
        balanced = abs(self.balance @ x - self.total) <= slack
        return bool(balanced and (self.rows @ x <= self.room + slack).all())

    def _with_slacks(self, soft: Bools, penalty: float) -> Programme:
        """The slacks count from the present excess, so their damping fades as steps shrink."""
        size, count = len(self.low), int(soft.sum())
        excess = np.maximum(-self.room, 0) * soft
        hessian = np.diag(np.full(size + count, penalty / _SLACK_REACH_MW))
        hessian[:size, :size] = self.hessian
        return Programme(
            hessian=hessian,
            gradient=np.append(self.gradient, np.full(count, penalty)),
            low=np.append(self.low, -excess[soft]),
            high=np.append(self.high, np.full(count, 1e9)),
            balance=np.append(self.balance, np.zeros(count)),
            total=self.total,
            rows=np.hstack([self.rows, -np.eye(len(soft))[:, soft]]),
            room=self.room + excess,
        )
