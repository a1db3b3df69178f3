"""One try of the interior point: along the central path, from the start to the finish."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from kronflow.model.types import Floats
from kronflow.solvers.engines import kernels
from kronflow.solvers.engines.finish import finish
from kronflow.solvers.engines.newton_system import NewtonSystem, Point
from kronflow.solvers.engines.programme import Iteration

_GAP = 1e-8
"""Of the cost: where the finish is first tried."""
_LAST_GAP = 1e-12


@dataclass(frozen=True)
class Tactic:
    """How one try approaches the solution."""

    predicts: bool
    """Mehrotra's predictor and corrector, or else a fixed share of the gap as the target."""
    first_gap: float
    """Each inequality's room times its price, at the start."""
    patience: int
    """The iterations without progress after which the try is given up."""
    give: float
    """The mismatch that a step may leave for each unit that a price moves, while the gap is wide.

    Without it, balances that the bounds do not yet allow drive the prices up and the steps to zero.
    """
    edge_stiffness: float = 2.0
    """Off a saddle: the curvature added along the edges, for each unit added at the nodes."""


@dataclass(frozen=True, eq=False)
class _Direction:
    unknowns: Floats
    room: Floats
    price: Floats
    primal_reach: float
    dual_reach: float
    """The multiples at which the first room and the first price would be zero."""

    def lengths(self, share: float = 1.0) -> tuple[float, float]:
        return min(share * self.primal_reach, 1.0), min(share * self.dual_reach, 1.0)


class CentralPath:
    """Where limits may be exceeded, each has a second inequality, after all the others: its room
    is the excess, and its price is what the limit's own price leaves of the penalty.
    """

    infeasibility: float
    limit_error: float
    dual_error: float
    gap: float
    level: float
    turnover: float
    on_saddle = False

    def __init__(
        self, system: NewtonSystem, tactic: Tactic, progress: Callable[[Iteration], None] | None
    ) -> None:
        self.system, self.tactic, form = system, tactic, system.form
        unknowns = form.start.copy()
        form.balances(unknowns)[:, 0] = 1.0
        system.evaluate(unknowns)
        room = -system.values
        if form.equations:
            room[: system.limits] = np.maximum(room[: system.limits], form.equations.limit_room)
        price, self.penalty = tactic.first_gap / room, form.excess_price
        if self.penalty:
            limits = slice(system.limits)
            price[limits] = np.minimum(price[limits], self.penalty / 2)
            excess = np.maximum(system.values[limits], 0) + tactic.first_gap / self.penalty
            room, price = np.append(room, excess), np.append(price, self.penalty - price[limits])
        self.point = Point(unknowns, room, price)
        system.begin(tactic.edge_stiffness)
        self.history: list[Iteration] = []
        self.progress, self.met_saddle, self.cost = progress, False, np.inf
        self.damping, self.length, self.before = 0.0, 0.0, np.inf
        self.count = max(len(room), 1)
        self.per_room, self.weights = np.empty((2, system.count))

    def follow(self, most_iterations: int) -> bool:
        system, point = self.system, self.point
        wanted_gap, fallback = _GAP, None
        self.least_infeasibility = self.least_gap = self.least_cost = np.inf
        self.waited = 0.0
        for _ in range(most_iterations):
            self._measure()
            self._record()
            size = max(self.turnover, (1e-2 + 1e-4 * self.count) * system.form.least_level)
            if self.dual_error < 1e-5 and self.gap < wanted_gap * size and self._is_feasible():
                if finished := finish(system, point):
                    self.point = finished
                    self.infeasibility, self.gap = np.abs(system.mismatch).max(), 0.0
                    self._record()
                    return True
                system.evaluate(point.unknowns)
                self._measure()
                fallback = point.copy() if self.infeasibility < 1e-8 else fallback
                wanted_gap = min(wanted_gap, self.gap / size) / 30
                if wanted_gap < _LAST_GAP and fallback:
                    break
            if self._is_lost() or not self._advance(0.1 * wanted_gap * size / self.count):
                break
        if fallback:  # Optimal within the tolerances, though a hair inside the bounds that bind.
            fallback.price[fallback.price < fallback.room * self.level] = 0.0
            self.point = fallback
        return fallback is not None

    def _is_feasible(self) -> bool:
        """Nearly so. Beside a branch of next to no impedance, rounding alone leaves more."""
        if self.infeasibility < 1e-6:
            return True
        mismatch = (np.abs(self.system.mismatch) - self.system.rounding()).max()
        return bool(mismatch < 1e-6 and self.limit_error < 1e-6)

    def _is_lost(self) -> bool:
        self.waited += 0.4 if self.on_saddle and self.level < 30 else 1.0
        if self.infeasibility < 0.6 * self.least_infeasibility:
            self.least_infeasibility, self.waited = self.infeasibility, 0
        if self.gap < 0.6 * self.least_gap:
            self.least_gap, self.waited = self.gap, 0
        descends = self.on_saddle and self.cost < self.least_cost - 1e-7 * abs(self.cost)
        if descends and self.infeasibility < 1e-2:
            self.least_cost, self.waited = self.cost, 0
        finite = self.infeasibility + self.gap < np.inf and self.level < 1e10
        # Prices far above the costs, and still no progress, are the mark of limits that conflict.
        strained = self.level > 30 and self.system.form.equations and self.infeasibility > 1e-5
        return not finite or self.waited > self.tactic.patience // (4 if strained else 1)

    def _measure(self) -> None:
        system, point = self.system, self.point
        system.linearise(point)
        self.error, self.turnover = system.values + point.room[: system.count], system.turnover
        if self.penalty:
            self.error[: system.limits] -= point.room[system.count :]
            self.turnover += self.penalty * float(point.room[system.count :].sum())
        self.gap = float(point.room @ point.price)
        self.limit_error = kernels.largest(self.error, system.per_size) / 100
        mismatch, dual_error, self.level = system.errors(point.unknowns)
        self.infeasibility = max(mismatch, self.limit_error)
        self.dual_error = dual_error / self.level

    def _record(self) -> None:
        form, unknowns = self.system.form, self.point.unknowns
        if form.nodes:
            price = form.balances(unknowns)[form.programme.priced_nodes, 0].mean() / form.base
        else:
            first = form.kept_rows < next((rows.size for rows in form.programme.rows.values()), 0)
            price = -(unknowns[form.row_slot] / form.row_unit)[first].sum() / max(first.sum(), 1)
        unit = form.cost_unit
        self.cost = self.system.cost * unit
        if self.penalty:
            excess = np.maximum(self.system.values[: self.system.limits], 0)
            self.cost += unit * self.penalty * float(excess.sum())
        iteration = Iteration(
            self.cost,
            float(self.infeasibility * form.base),
            self.gap * unit,
            float(price * unit),
            -float(form.balances(self.system.mismatch)[:, 0].sum()) * form.base,
        )
        self.history.append(iteration)
        if self.progress:
            self.progress(iteration)

    def _advance(self, least_target: float) -> bool:
        system, point, form = self.system, self.point, self.system.form
        self.give = system.give()
        if self.penalty:
            self.excess_give = point.room[system.count :] / point.price[system.count :]
            self.give[: system.limits] += self.excess_give
        kernels.weigh(self.weights, self.per_room, point.room, point.price, self.give)
        mean_gap = self.gap / self.count
        self._adapt_damping(mean_gap)
        if not system.factorise(self.weights, self.damping, self.tactic.give * min(mean_gap, 1.0)):
            return False
        # Near the end, rounding alone can spoil the inertia.
        self.on_saddle = bool(
            form.equations and system.convexified and mean_gap > 30 * least_target
        )
        self.met_saddle |= self.on_saddle
        way = self._choose_direction(mean_gap, least_target)
        primal, dual = way.lengths(min(max(0.99, 1 - mean_gap), 0.999))
        if form.equations:
            primal = min(primal, form.equations.longest_step(form.states(way.unknowns)))
        self.length = primal
        kernels.move(point.unknowns, way.unknowns, form.is_price, primal, dual)
        point.room += primal * way.room
        point.price += dual * way.price
        system.evaluate(point.unknowns)
        room = point.room[: system.limits]
        np.maximum(room, -system.values[: system.limits], out=room)
        return True

    def _adapt_damping(self, mean_gap: float) -> None:
        """Near the end, long steps among ties gain nothing, and keep upsetting the balances."""
        upset = self.infeasibility > max(max(2 * (1 - self.length), 0.5) * self.before, 1e-7)
        if upset and mean_gap < 1e-7 * self.level and self.system.form.equations:
            self.damping = min(max(10 * self.damping, 1e-7 * self.level), 1e-3 * self.level)
        else:
            self.damping /= 2
        self.before = self.infeasibility

    def _choose_direction(self, mean_gap: float, least_target: float) -> _Direction:
        point = self.point
        self.accuracy = 1e-4 * min(max(self.infeasibility, 1e-8), 1e-2)
        if self.on_saddle:  # A gap closed on the way off it would leave no room to move.
            settled = self.infeasibility < 1e-3 and self.dual_error < 1e-3 and self.length > 0.9
            kept = 0.6 if settled else 0.8 if mean_gap > 1e-2 else 1.0
            least_target = max(least_target, kept * mean_gap)
        if not self.tactic.predicts:
            return self._centred(max(0.15 * mean_gap, least_target), 0.0)
        guess = self._direction(np.zeros(len(point.room)), np.inf)
        primal, dual = guess.lengths()
        second_order = np.empty(len(point.room))
        gap = kernels.gap_after(
            second_order, point.room, point.price, guess.room, guess.price, primal, dual
        )
        centring = min(max((gap / self.gap) ** 2, 0.01), 1.0) if self.gap else 0.0
        target = max(centring * mean_gap, least_target)
        way = self._centred(target, second_order)
        # The safeguard: drop the second-order term where it has done harm.
        return way if min(way.lengths()) > 0.5 * min(primal, dual) else self._centred(target, 0.0)

    def _centred(self, target: float, second_order: Floats | float) -> _Direction:
        """The direction to the target, with Gondzio's corrections where its step is short."""
        point = self.point
        aim = np.subtract(target, second_order, out=np.empty(len(point.room)))
        way = self._direction(aim, self.accuracy)
        for _ in range(2):
            primal, dual = way.lengths()
            if min(primal, dual) > 0.5:
                break
            room = point.room + min(1.5 * primal + 0.15, 1.0) * way.room
            price = point.price + min(1.5 * dual + 0.15, 1.0) * way.price
            kernels.recentre(aim, room, price, target / 10, target * 10)
            corrected = self._direction(aim, self.accuracy)
            if prod(corrected.lengths()) < 1.05 * primal * dual:
                break
            way = corrected
        return way

    def _direction(self, target: Floats, accuracy: float) -> _Direction:
        """Newton's direction to where each room times its price is its target."""
        point, system, error = self.point, self.system, self.error
        if self.penalty:
            excess, spare = point.room[system.count :], point.price[system.count :]
            growth, error = target[system.count :] / spare - excess, error.copy()
            error[: system.limits] -= growth
        price = np.empty(system.count)
        kernels.pull(price, target, point.room, point.price, error, self.per_room)
        step, room = system.step(price, accuracy)
        kernels.follow(room, price, error, self.weights, self.give)
        if self.penalty:
            rise = price[: system.limits]
            room, price = np.append(room, growth + self.excess_give * rise), np.append(price, -rise)
        return _Direction(
            step, room, price, kernels.reach(point.room, room), kernels.reach(point.price, price)
        )
