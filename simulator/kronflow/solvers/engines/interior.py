"""A primal-dual interior-point method for a programme of named blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from kronflow.model.types import Floats
from kronflow.solvers.engines import kernels
from kronflow.solvers.engines.finish import finish
from kronflow.solvers.engines.newton_system import NewtonSystem, Point
from kronflow.solvers.engines.programme import Iteration, Programme, ProgrammeResult
from kronflow.solvers.engines.standard import Standard, curve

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


BOLD = Tactic(predicts=True, first_gap=1.0, patience=25, give=1e-3)
CAREFUL = Tactic(predicts=False, first_gap=3.0, patience=50, give=1e-2)


def solve(
    programme: Programme,
    *,
    tactics: Sequence[Tactic] = (BOLD, CAREFUL),
    most_iterations: int = 300,
    progress: Callable[[Iteration], None] | None = None,
) -> ProgrammeResult:
    """Try each tactic in turn, from the start, for at most so many iterations each.

    A try that converges is the last, unless it passed a saddle: there may then be other optima,
    so the next one has its say too. Not converging does not show that there is no solution.
    """
    system = NewtonSystem(Standard(programme))
    best: _Path | None = None
    history: list[Iteration] = []
    with np.errstate(all="ignore"):  # A try that overflows is given up.
        for tactic in tactics:
            path = _Path(system, tactic, progress)
            converged = system.form.consistent and path.follow(most_iterations)
            if best is None or (converged and path.cost < best.cost - 1e-7 * abs(best.cost)):
                history += path.history
                best = path if converged else None
            if best and not best.met_saddle:
                break
        return _result(system, (best or path).point, best is not None, tuple(history))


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


class _Path:
    """One try."""

    infeasibility: float
    dual_error: float
    gap: float
    level: float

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
        self.point = Point(unknowns, room, tactic.first_gap / room)
        self.history: list[Iteration] = []
        self.progress, self.met_saddle, self.cost = progress, False, np.inf
        self.count = max(len(room), 1)

    def follow(self, most_iterations: int) -> bool:
        system, point = self.system, self.point
        wanted_gap, best, waited, fallback = _GAP, np.full(2, np.inf), 0, None
        for _ in range(most_iterations):
            self._measure()
            self._record()
            size = max(system.turnover, 1e-2 * system.form.least_level)
            if (
                self.infeasibility < 1e-6
                and self.dual_error < 1e-5
                and self.gap < wanted_gap * size
            ):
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
            errors = np.array([self.infeasibility, self.gap])
            better = errors < 0.8 * best
            best, waited = np.where(better, errors, best), 0 if better.any() else waited + 1
            lost = (
                not (errors.sum() < np.inf and self.level < 1e10) or waited > self.tactic.patience
            )
            if lost or not self._advance(0.1 * wanted_gap * size / self.count):
                break
        if fallback:  # Optimal within the tolerances, though a hair inside the bounds that bind.
            fallback.price[fallback.price < fallback.room * self.level] = 0.0
            self.point = fallback
        return fallback is not None

    def _measure(self) -> None:
        system, point = self.system, self.point
        system.linearise(point)
        self.error = system.values + point.room
        self.gap = float(point.room @ point.price)
        self.infeasibility = max(
            np.abs(system.mismatch).max(), np.abs(self.error / system.sizes).max(initial=0) / 100
        )
        self.level = system.form.level(point.unknowns)
        self.dual_error = system.dual_error() / self.level

    def _record(self) -> None:
        form, unknowns = self.system.form, self.point.unknowns
        if form.nodes:
            price = form.balances(unknowns)[:, 0].sum() / form.nodes / form.base
        else:
            first = form.kept_rows < next((rows.size for rows in form.programme.rows.values()), 0)
            price = -(unknowns[form.row_slot] / form.row_unit)[first].sum() / max(first.sum(), 1)
        unit = form.cost_unit
        self.cost = self.system.cost * unit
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
        self.per_room = 1 / (point.room + self.give * point.price)
        self.weights = point.price * self.per_room
        mean_gap = self.gap / self.count
        if not system.factorise(self.weights, give=self.tactic.give * min(mean_gap, 1.0)):
            return False
        # Near the end, rounding alone can spoil the inertia.
        self.met_saddle |= bool(form.equations and system.convexified and mean_gap > 1e-7)
        way = self._choose_direction(mean_gap, least_target)
        primal, dual = way.lengths(min(max(0.99, 1 - mean_gap), 0.999))
        if form.equations:
            primal = min(primal, form.equations.longest_step(form.states(way.unknowns)))
        point.unknowns += np.where(form.is_price, dual, primal) * way.unknowns
        point.room += primal * way.room
        point.price += dual * way.price
        system.evaluate(point.unknowns)
        room = point.room[: system.limits]
        np.maximum(room, -system.values[: system.limits], out=room)
        return True

    def _choose_direction(self, mean_gap: float, least_target: float) -> _Direction:
        point = self.point
        self.accuracy = 1e-4 * min(max(self.infeasibility, 1e-8), 1e-2)
        if self.system.convexified:  # A gap closed on the way off a saddle leaves no room to move.
            least_target = max(least_target, 0.8 * mean_gap)
        if not self.tactic.predicts:
            return self._centred(max(0.15 * mean_gap, least_target), 0.0)
        guess = self._direction(np.zeros(len(point.room)), np.inf)
        primal, dual = guess.lengths()
        gap = float((point.room + primal * guess.room) @ (point.price + dual * guess.price))
        centring = min(max((gap / self.gap) ** 2, 0.01), 1.0) if self.gap else 0.0
        target = max(centring * mean_gap, least_target)
        way = self._centred(target, primal * dual * guess.room * guess.price)
        # The safeguard: drop the second-order term where it has done harm.
        return way if min(way.lengths()) > 0.5 * min(primal, dual) else self._centred(target, 0.0)

    def _centred(self, target: float, second_order: Floats | float) -> _Direction:
        """The direction to the target, with Gondzio's corrections where its step is short."""
        point = self.point
        aim = np.full(len(point.room), target) - second_order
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
        point, price = self.point, np.empty(len(target))
        kernels.pull(price, target, point.room, point.price, self.error, self.per_room)
        step, room = self.system.step(price, accuracy)
        room_used, price_used = kernels.follow(
            room, price, point.room, point.price, self.error, self.weights, self.give
        )
        return _Direction(step, room, price, 1 / room_used, 1 / price_used)


def _result(
    system: NewtonSystem, point: Point, converged: bool, history: tuple[Iteration, ...]
) -> ProgrammeResult:
    """The point in the programme's own names and units."""
    form, unknowns = system.form, point.unknowns
    programme, unit = form.programme, form.cost_unit
    system.evaluate(unknowns)
    system.linearise(point)
    held = np.bincount(form.bounded, -form.sign * point.price[system.limits :], len(unknowns))
    bound_prices = unit * np.where(form.movable, held, system.gradient)

    own = slice(form.first_variable, form.first_variable + programme.variable_count)
    low, high = np.concatenate([data[:2] for data in programme.variable_data], axis=1)
    x = unknowns[own]
    x = np.where(x <= form.low[own], low, np.where(x >= form.high[own], high, x * form.base))
    row, column = form.terms[:2].astype(np.intp)
    terms = curve(np.insert(form.terms[2:], 2, 0, axis=0), x[column])[0]
    row_values = np.bincount(row, terms, programme.row_count).astype(float)
    kept_prices = -unit * unknowns[form.row_slot]
    kept_prices[form.ranged] = bound_prices[own.stop :]
    row_prices = np.zeros(programme.row_count)
    row_prices[form.kept_rows] = kept_prices / form.row_unit

    def named(of_variables: Floats, of_rows: Floats) -> dict[str, Floats]:
        found = {name: of_variables[numbers] for name, numbers in programme.variables.items()}
        return found | {name: of_rows[numbers] for name, numbers in programme.rows.items()}

    return ProgrammeResult(
        converged=converged,
        cost=system.cost * unit,
        values=named(x, row_values),
        prices=named(bound_prices[own] / form.base, row_prices),
        states=form.states(unknowns).copy(),
        state_prices=form.states(bound_prices).copy(),
        balance_prices=form.balances(unknowns) * (unit / form.base),
        limit_prices=point.price[: system.limits] * unit,
        history=history,
    )
