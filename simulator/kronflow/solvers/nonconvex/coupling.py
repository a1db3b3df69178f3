"""The power balance and the flow limits, which couple the units, and QP steps under them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronflow.model.problem import Problem
from kronflow.model.types import Floats
from kronflow.solvers.capacity import balance_within, tolerance_mw
from kronflow.solvers.engines.active_set import minimise
from kronflow.solvers.merit_order import MeritOrder, Segments
from kronflow.solvers.nonconvex.envelope import SNAP_MW, Edge

ROW_TOLERANCE = 1e-8
_SPARE_SEGMENTS = 48


class Candidate(NamedTuple):
    """Outputs, with the prices of the balance and of the flow limits."""

    p_mw: Floats
    price: float
    limit_prices: Floats


class Band(NamedTuple):
    """The linearised, and perhaps relaxed, balance: `least <= delivery @ step <= most`."""

    delivery: Floats
    least: float
    most: float


def segments_of(starts: Sequence[float], edges: Sequence[list[Edge]]) -> Segments:
    """The segments of each unit's edges. A unit with none gets one of no width."""
    padded = [own or [(0.0, 0.0, 0.0)] for own in edges]
    slope, width, c2 = np.array([edge for own in padded for edge in own]).T
    unit = np.repeat(np.arange(len(padded)), [len(own) for own in padded])
    return Segments(np.array(starts), unit, width, slope, c2, np.zeros(len(unit)))


class Coupling:
    def __init__(self, problem: Problem) -> None:
        fleet, loss, limits = problem.fleet, problem.loss, problem.limits
        self.problem, size = problem, len(fleet)
        rows = np.zeros((0, size)) if limits is None else limits.rows
        self.row_scale = np.abs(rows).max(axis=1, initial=0.0)
        self.row_scale[self.row_scale == 0] = 1.0
        self.rows = rows / self.row_scale[:, None]
        self.upper = np.zeros(0) if limits is None else limits.upper / self.row_scale
        self.is_copper_plate = loss is None and not len(rows)
        self.b = loss.b if loss is not None and loss.b.any() else None
        self.shifts = np.zeros((2, size))
        """Diagonals that make B, and then -B, positive semidefinite."""
        if self.b is not None:
            units = np.flatnonzero((fleet.p_max_mw > fleet.p_min_mw) & self.b.any(axis=0))
            self.shifts[:, units] = _convexifying_shifts(self.b[np.ix_(units, units)])

    def is_feasible(self, p_mw: Floats) -> bool:
        balanced = abs(self.problem.mismatch_mw(p_mw)) <= 2 * tolerance_mw(self.problem)
        return balanced and bool((self.rows @ p_mw <= self.upper + ROW_TOLERANCE).all())

    def interchangeable(self, one: int, other: int) -> bool:
        """Whether swapping two units' outputs leaves the loss and every flow as it was."""
        loss, swapped = self.problem.loss, np.arange(self.rows.shape[1])
        swapped[[one, other]] = other, one
        return bool((self.rows[:, one] == self.rows[:, other]).all()) and (
            loss is None
            or bool(
                loss.b0[one] == loss.b0[other] and (loss.b[one] == loss.b[other, swapped]).all()
            )
        )

    def step(
        self, segments: Segments, at: Candidate, band: Band, shift: Floats
    ) -> Candidate | None:
        """One damped Newton step, or None if the QP fails. `shift` joins the diagonal of B."""
        if self.is_copper_plate:
            fill, price = MeritOrder(segments).clear(
                self.problem.demand_mw - segments.base_mw.sum()
            )
            return Candidate(segments.outputs(fill), price, at.limit_prices)
        fill, width = segments.fill(at.p_mw), segments.width_mw
        marginal = segments.marginal(fill)
        reduced = marginal + (at.limit_prices @ self.rows - at.price * band.delivery)[segments.unit]
        # The QP takes the segments that are off their limits, or gain most by leaving them.
        improvement = np.maximum(
            np.where(fill < width - SNAP_MW, -reduced, -np.inf),
            np.where(fill > SNAP_MW, reduced, -np.inf),
        )
        count = min((improvement >= 0).sum() + _SPARE_SEGMENTS, np.isfinite(improvement).sum())
        if not count:
            return at if self.is_feasible(at.p_mw) else None
        active = np.argsort(-improvement)[:count]
        units, up, down = segments.unit[active], (width - fill)[active], -fill[active]
        hessian = np.diag(2 * segments.c2[active])
        if self.b is not None:
            hessian += 2 * at.price * self.b[np.ix_(units, units)]
            hessian += 2 * abs(at.price) * shift[units] * (units[:, None] == units)
        typical = max(abs(at.price), np.abs(marginal[active]).mean()) or 1.0
        damping = 1e-6 * typical / np.clip(width[active], 10, 1e3) + 1e-8 * hessian.diagonal()
        hessian += np.diag(damping)
        step = minimise(
            hessian,
            marginal[active],
            np.vstack([band.delivery, self.rows])[:, units],
            np.concatenate([down, [band.least], np.full(len(self.upper), -np.inf)]),
            np.concatenate([up, [band.most], self.upper - self.rows @ at.p_mw]),
            scale=1e-3 * typical,
            tolerance=1e-7,
        )
        if not step.solved:
            return None
        fill[active] += np.clip(step.x, down, up)
        prices = step.row_prices
        return Candidate(segments.outputs(fill), -float(prices[0]), np.maximum(prices[1:], 0))

    def nearest(self, p_mw: Floats, low: Floats, high: Floats, bands: list[Band]) -> Floats | None:
        """The closest outputs that meet the bands and flow limits; None only if there are none."""
        units = np.flatnonzero(high > low)
        rows = np.vstack([*(band.delivery for band in bands), self.rows])[:, units]
        most = np.append([band.most for band in bands], self.upper - self.rows @ p_mw)
        least = np.append([band.least for band in bands], np.full(len(self.upper), -np.inf))
        movable = np.abs(rows).max(axis=1, initial=0.0) > 1e-12
        if (np.maximum(least, -most)[~movable] > ROW_TOLERANCE).any():
            return None
        if not len(units):
            return p_mw
        step = minimise(
            np.eye(len(units)),
            np.zeros(len(units)),
            rows[movable],
            np.append((low - p_mw)[units], least[movable]),
            np.append((high - p_mw)[units], most[movable]),
            tolerance=tolerance_mw(self.problem),
        )
        if not step.solved:
            return None if step.infeasible else p_mw
        moved = p_mw.copy()
        moved[units] += step.x
        return np.clip(moved, low, high)

    def balance_row(self, p_mw: Floats) -> Band:
        loss, short = self.problem.loss, -self.problem.mismatch_mw(p_mw)
        delivery = np.ones(len(p_mw)) if loss is None else 1 - loss.incremental(p_mw)
        return Band(delivery, short, short)

    def restore(self, p_mw: Floats, low: Floats, high: Floats) -> Floats | None:
        """Feasible outputs near these, if any are found. Units at a limit move only if needed."""
        p_mw = np.clip(p_mw, low, high)
        balanced = balance_within(self.problem, p_mw, low, high)
        if not len(self.upper) or (balanced is not None and self.is_feasible(balanced)):
            return balanced
        inside = (p_mw > low) & (p_mw < high)
        for box in ((np.where(inside, low, p_mw), np.where(inside, high, p_mw)), (low, high)):
            trial: Floats | None = p_mw
            for _ in range(8):
                if trial is not None:
                    trial = self.nearest(trial, box[0], box[1], [self.balance_row(trial)])
                if trial is not None and self.is_feasible(trial):
                    return trial
        return None


def _convexifying_shifts(b: Floats) -> Floats:
    """Each shift follows the diagonal of the offending part, so that it stays local."""
    shifts = np.zeros((2, len(b)))
    values, vectors = np.linalg.eigh(b)
    for shift, sign in zip(shifts, (1, -1), strict=True):
        offending = np.maximum(-sign * values, 0)
        if offending.max(initial=0) > 1e-13 * np.abs(values).max(initial=0):
            shape = vectors**2 @ offending
            shape += 1e-4 * shape.max()
            scaled = sign * b / np.sqrt(np.outer(shape, shape))
            shift[:] = -1.001 * min(np.linalg.eigvalsh(scaled)[0], 0) * shape
    return shifts
