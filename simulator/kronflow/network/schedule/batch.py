"""The optima of many periods at once, from that of a similar one.

Newton's method on the optimality conditions, with the Jacobian and the Hessian frozen at the known
optimum, so that one factorisation serves every period. The residuals are exact: a period counts as
solved only when its own power flow, prices and limits all hold. The rest are left to `newton`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kronflow.grid import sensitivity
from kronflow.grid.flow_limits import ACTIVE
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Complexes, Floats
from kronflow.network.newton import overload_tolerance, price_scale
from kronflow.network.state import IslandState

_MAX_ITERATIONS = 30
_SPARE_UNITS = 48
"""How many of the units at a limit may leave it: those whose costs are nearest to their prices."""
_PRICE_TOLERANCE = 1e-8
_AT_LIMIT_MW = 1e-9


@dataclass(eq=False)
class Batch:
    """A row per period."""

    p_mw: Floats
    v: Complexes
    prices: Complexes
    """By node: the LMP of active power (real part), and of reactive power (imaginary part)."""
    limit_prices: Floats
    """The multipliers of the limits that are active at the known optimum."""


class BatchSolver:
    """Solves similar periods of one island, with the derivatives at one period's optimum."""

    def __init__(self, state: IslandState, fleet: Fleet) -> None:
        self.island, self.limits, self.point = state.island, state.limits, state.point
        island, limits, point, flow = self.island, self.limits, self.point, self.point.flow
        self.costs, self.scale = fleet.costs, price_scale(fleet, point.p_mw)
        self.active = active = np.flatnonzero(point.limit_prices)
        lagrangian = sensitivity.Lagrangian(flow, point.balance_price, limits, point.limit_prices)
        self.node_prices = lagrangian.prices
        self.at_high = point.p_mw >= fleet.p_max_mw - _AT_LIMIT_MW
        self.at_low = (point.p_mw <= fleet.p_min_mw + _AT_LIMIT_MW) & ~self.at_high
        distance = np.abs(self.costs.slope(point.p_mw) - self.node_prices[island.unit_node])
        inside = ~(self.at_high | self.at_low)
        self.working = np.argsort(np.where(inside, -1, distance))[: inside.sum() + _SPARE_UNITS]
        nodes = island.unit_node[self.working]

        # A unit with a piecewise cost stays on its present segment.
        self.floor_mw, self.ceiling_mw = np.full(len(fleet), -np.inf), np.full(len(fleet), np.inf)
        for unit, curve in self.costs.piecewise.items():
            kinks, k = (-np.inf, *curve.p_mw[1:-1], np.inf), int(curve.segment(point.p_mw[unit]))
            self.floor_mw[unit], self.ceiling_mw[unit] = kinks[k : k + 2]

        direction = limits.direction(limits.power(flow.v))[active]
        everywhere = np.arange(island.circuit.size)
        rows = sensitivity.limit_gradients(flow, limits, active, direction, everywhere)
        self.gradients = np.vstack([-sensitivity.delivery(flow), rows])
        """The sensitivity of the imbalance and each active limit to a MW at each node."""
        hessian = lagrangian.hessian(nodes)
        hessian += np.diag(self.costs.curvature(point.p_mw)[self.working] + 1e-9 * self.scale)
        border = self.gradients[:, nodes]
        self.matrix = np.block([[hessian, border.T], [border, -1e-12 * np.eye(len(border))]])
        self.to_nodes = _scatter(island.unit_node, island.circuit.size)
        self.from_limits = _scatter(limits.node[active], island.circuit.size)
        self.currents = limits.currents[active]

    @property
    def most_periods(self) -> int:
        """As many as keep the working arrays small."""
        return int(np.clip(1_000_000 // (self.matrix.size + 20 * self.island.circuit.size), 4, 512))

    def solve(
        self, load_mva: Complexes, low: Floats, high: Floats, c1: Floats
    ) -> tuple[Bools, Batch]:
        """Which periods are solved, and their optima. The load is net of all that is fixed."""
        count, point = len(load_mva), self.point
        p_mw = np.where(self.at_high, high, np.where(self.at_low, low, point.p_mw))
        starts = point.flow.v, self.node_prices.astype(complex), point.limit_prices[self.active]
        batch = Batch(
            np.clip(np.where(np.isfinite(p_mw), p_mw, point.p_mw), low, high),
            *(np.tile(start, (count, 1)) for start in starts),
        )
        with np.errstate(all="ignore"):  # a period that diverges is simply not solved
            solved = self._iterate(batch, -load_mva, low, high, c1 - self.costs.c1)
            if len(self.limits):
                excess = self._excess(batch.v, np.arange(len(self.limits)), self.limits.currents)[0]
                solved &= (excess <= overload_tolerance(self.limits)).all(axis=1)
        return solved, batch

    def _iterate(
        self, batch: Batch, fixed_mva: Complexes, low: Floats, high: Floats, c1_change: Floats
    ) -> Bools:
        working, size, count = self.working, len(self.working), len(low)
        floor = np.clip(self.floor_mw, low, high)[:, working]
        ceiling = np.clip(self.ceiling_mw, low, high)[:, working]
        # Which of the units, the balance and the limits are unknowns of each period's step.
        unknown = np.ones((count, len(self.matrix)), dtype=bool)
        unknown[:, :size] = (batch.p_mw[:, working] > floor) & (batch.p_mw[:, working] < ceiling)
        inverses = self._inverses(unknown)
        injections = np.tile(self.point.flow.injections, (count, 1))
        solved, live = np.zeros(count, dtype=bool), np.arange(count)
        for iteration in range(_MAX_ITERATIONS):
            p_mw, limit_prices = batch.p_mw[live], batch.limit_prices[live]
            mismatch = self._pack(fixed_mva[live] + p_mw @ self.to_nodes - injections[live])
            v, imbalance_mw = self._corrected(batch.v[live], mismatch)
            injections[live] = v * (v @ self.island.circuit.ybus.T).conj()
            excess, power, direction = self._excess(v, self.active, self.currents)
            change = self._price_change(
                v, injections[live], batch.prices[live], limit_prices, power, direction
            )
            batch.v[live], batch.prices[live] = v, batch.prices[live] + change
            prices = batch.prices[live].real[:, self.island.unit_node] - c1_change[live]

            done = (np.abs(mismatch) <= 10 * self.island.equations.tolerance_mva).all(axis=1)
            done &= np.abs(change.real).max(axis=1) <= _PRICE_TOLERANCE * self.scale
            done &= np.abs(imbalance_mw) < 1e-7
            if done.any():
                done &= self._is_optimal(p_mw, prices, low[live], high[live])
                done &= ((limit_prices >= 0) & (np.abs(excess) * (limit_prices > 0) < 1e-7)).all(1)
                done &= (excess < 1e-7).all(axis=1)
            solved[live[done]] = True
            going = ~done & (np.abs(mismatch).max(axis=1) < (1e6 if iteration < 12 else 1e-1))
            if not going.any():
                break
            live, p_mw, limit_prices = live[going], p_mw[going], limit_prices[going]
            inverses = inverses if going.all() else inverses[going]

            slope = self.costs.slope(np.clip(p_mw, self.floor_mw, self.ceiling_mw - _AT_LIMIT_MW))
            reduced, now = (slope - prices[going])[:, working], p_mw[:, working]
            inside = np.clip(now, floor[live], ceiling[live])
            wanted = unknown[live]
            leaves = np.where(reduced < 0, now < ceiling[live], now > floor[live])
            wanted[:, :size] = (wanted[:, :size] | leaves) & (now == inside)
            wanted[:, size + 1 :] = (limit_prices > 0) | ((limit_prices == 0) & (excess[going] > 0))
            if (switched := (wanted != unknown[live]).any(axis=1)).any():
                unknown[live], inverses[switched] = wanted, self._inverses(wanted[switched])
            forced = np.column_stack([inside - now, np.zeros(len(live)), -limit_prices]) * ~wanted
            residual = np.column_stack([reduced, imbalance_mw[going], excess[going]])
            right = -(residual + forced @ self.matrix) * wanted
            step = (inverses @ right[..., None])[..., 0] * wanted + forced
            p_mw[:, working] = np.where(wanted[:, :size], now + step[:, :size], inside)
            batch.p_mw[live], batch.limit_prices[live] = p_mw, limit_prices + step[:, size + 1 :]
            batch.prices[live] -= step[:, size:] @ self.gradients
        return solved

    def _inverses(self, unknown: Bools) -> Floats:
        """The inverse of the KKT matrix on each row's unknowns. Equal rows share the work."""
        keys = [row.tobytes() for row in unknown]
        found: dict[bytes, Floats] = {}
        for key, chosen in zip(keys, unknown, strict=True):
            if key not in found:
                found[key], block = np.zeros(self.matrix.shape), np.ix_(chosen, chosen)
                try:
                    found[key][block] = np.linalg.inv(self.matrix[block])
                except np.linalg.LinAlgError:
                    found[key][:] = np.nan
        return np.array([found[key] for key in keys])

    def _is_optimal(self, p_mw: Floats, prices: Floats, low: Floats, high: Floats) -> Bools:
        gain = np.where(p_mw < high, prices - self.costs.slope(p_mw + _AT_LIMIT_MW), 0)
        saving = np.where(p_mw > low, self.costs.slope(p_mw - _AT_LIMIT_MW) - prices, 0)
        is_met = np.maximum(gain, saving) <= _PRICE_TOLERANCE * self.scale
        return np.asarray((is_met & (p_mw >= low) & (p_mw <= high)).all(axis=1))

    def _pack(self, power: Complexes) -> Floats:
        equations = self.island.equations
        packed = np.empty((len(power), equations.size))
        packed[:, equations.angle_at] = power.real
        packed[:, equations.magnitude_at[equations.free]] = power.imag[:, equations.free]
        return packed

    def _unpack(self, packed: Floats) -> Complexes:
        equations = self.island.equations
        power = packed[:, equations.angle_at].astype(complex)
        power.imag[:, equations.free] = packed[:, equations.magnitude_at[equations.free]]
        return power

    def _corrected(self, v: Complexes, mismatch: Floats) -> tuple[Complexes, Floats]:
        """The voltages and the imbalance after one step of the power flow."""
        step = self.point.flow.factors.solve(mismatch.T).T
        change = 1j * self._unpack(step).conj()
        change[:, self.island.circuit.reference] = 0
        return v * np.exp(change), step[:, -1]

    def _excess(
        self, v: Complexes, chosen: np.ndarray, currents: sparse.csr_array
    ) -> tuple[Floats, Complexes, Complexes]:
        """Of these branch limits: the excess, the power, and the direction that is limited."""
        limits, near = self.limits, v[:, self.limits.node[chosen]]
        power = near * (v @ currents.T).conj()
        limited = np.where(limits.axis[chosen] == ACTIVE, power.real, power)
        direction = limited / np.maximum(np.abs(limited), 1e-300)
        allowed = limits.limit[chosen] * np.where(limits.by_current[chosen], np.abs(near), 1)
        return (power * direction.conj()).real - allowed, power, direction

    def _price_change(
        self,
        v: Complexes,
        injections: Complexes,
        prices: Complexes,
        limit_prices: Floats,
        power: Complexes,
        direction: Complexes,
    ) -> Complexes:
        """One step towards the node prices that make the Lagrangian stationary in the voltages."""
        limits, active = self.limits, self.active
        # Per relative change d of the voltages, the Lagrangian changes by the real part of g.d.
        g = prices.conj() * injections + v * ((prices * v.conj()) @ self.island.circuit.ybus)
        if len(active):
            near, weights = v[:, limits.node[active]], limit_prices * direction.conj()
            allowance = limit_prices * (limits.by_current * limits.limit)[active] * np.abs(near)
            g += (weights * power - allowance) @ self.from_limits
            g += v * ((weights * near).conj() @ self.currents)
        gradient = self._pack(1j * g.real - g.imag)
        gradient[:, -1] = 0
        return -self._unpack(self.point.flow.factors.solve_transposed(gradient.T).T)


def _scatter(nodes: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array(
        (np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)), (len(nodes), size)
    )
