"""A lower bound on the cost of every dispatch within a box of outputs.

Each cost is replaced by its convex envelope. A quadratic balance is replaced by two convex
inequalities, one for each sign of lambda, as in alphaBB: they add `shift (p - low) (p - high)`,
which is never positive in the box. The bound is the Lagrangian dual function at whatever
multipliers the QP steps reach, so it is valid however inaccurate those are.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np

from kronflow.model.types import Floats
from kronflow.solvers.merit_order import MeritOrder
from kronflow.solvers.nonconvex.coupling import Band, Candidate, Coupling, segments_of
from kronflow.solvers.nonconvex.envelope import SNAP_MW, Envelope


class Relaxed(NamedTuple):
    """The bound, less the constant costs, and where the relaxed problem has its optimum."""

    bound: float
    point: Candidate
    envelope_cost: Floats
    """Each unit's envelope at its output."""
    loss_error: Floats | None = None
    """By unit: its share of the cost that relaxing the balance leaves out."""


def relax(
    coupling: Coupling,
    envelopes: list[Envelope],
    start: Candidate | None,
    cutoff: float,
    tolerance: float,
) -> Relaxed | None:
    """None if the box is infeasible. It may stop at the cutoff, or within `tolerance`."""
    if coupling.is_copper_plate and all(envelope.straight for envelope in envelopes):
        return _fill_cheapest_first(coupling, envelopes)
    return _NodeRelaxation(coupling, envelopes).solve(start, cutoff, tolerance)


def _fill_cheapest_first(coupling: Coupling, envelopes: list[Envelope]) -> Relaxed | None:
    """The lossless case with straight edges, on plain lists: the usual valve-point problem.

    Tied edges fill one after the other, so that at most one unit ends between corners.
    """
    need = left = coupling.problem.demand_mw - sum([envelope.p_mw[0] for envelope in envelopes])
    price = 0.0
    for price, width, _ in sorted([edge for envelope in envelopes for edge in envelope.edges]):  # noqa: B007
        left -= width
        if left < 0:
            break
    if need < -2 * SNAP_MW or left > 2 * SNAP_MW:
        return None
    corners = [bisect_left(envelope.slopes, price) for envelope in envelopes]
    p_mw = [envelope.p_mw[k] for envelope, k in zip(envelopes, corners, strict=True)]
    envelope_cost = [envelope.cost[k] for envelope, k in zip(envelopes, corners, strict=True)]
    left = coupling.problem.demand_mw - sum(p_mw)
    bound = sum(envelope_cost) + price * left
    for unit, envelope in enumerate(envelopes):
        if left > 0 and price in envelope.slopes:
            taken = min(envelope.p_mw[bisect_right(envelope.slopes, price)] - p_mw[unit], left)
            p_mw[unit] += taken
            envelope_cost[unit] += price * taken
            left -= taken
    return Relaxed(bound, Candidate(np.array(p_mw), price, coupling.upper), np.array(envelope_cost))


class _NodeRelaxation:
    def __init__(self, coupling: Coupling, envelopes: list[Envelope]) -> None:
        self.coupling = coupling
        self.segments = segments_of([e.p_mw[0] for e in envelopes], [e.edges for e in envelopes])
        self.low, self.high = self.segments.base_mw, np.array([e.p_mw[-1] for e in envelopes])
        self.base_cost = np.array([e.cost[0] for e in envelopes])
        self.cost_curvature = np.array(
            [e.edges[0][2] if len(e.edges) == 1 else 0.0 for e in envelopes]
        )
        """A cost's own curvature, which can stand in for some of the shift."""

    def solve(self, start: Candidate | None, cutoff: float, tolerance: float) -> Relaxed | None:
        coupling, problem = self.coupling, self.coupling.problem
        if coupling.is_copper_plate or start is None:
            total = problem.demand_mw - self.low.sum()
            fill, price = MeritOrder(self.segments).clear(total)
            rounding_mw = 2 * SNAP_MW + 1e-14 * abs(total)
            if coupling.is_copper_plate and abs(fill.sum() - total) > rounding_mw:
                return None
            start = Candidate(self.segments.outputs(fill), price, np.zeros(len(coupling.upper)))
        at, best = start._replace(p_mw=np.clip(start.p_mw, self.low, self.high)), -math.inf
        failures = 0
        for _ in range(25):
            shifts = self._shifts(at.price)
            band = self._band(at.p_mw, at.price < 0, shifts)
            best = max(best, self._lagrangian(at, band, shifts))
            overload = (coupling.rows @ at.p_mw - coupling.upper).max(initial=0)
            met = max(band.least, -band.most, overload) < 1e-6
            if best >= cutoff or (met and self._envelope_cost(at.p_mw).sum() - best <= tolerance):
                break
            after = coupling.step(self.segments, at, band, shifts[int(at.price < 0)])
            if after is None:
                p_mw = coupling.nearest(at.p_mw, self.low, self.high, self._valid_cuts(at.p_mw))
                if p_mw is None:
                    return None
                after, failures = at._replace(p_mw=p_mw), failures + 1
                if failures > 1:
                    self.cost_curvature[:] = 0
            at = after._replace(p_mw=np.clip(after.p_mw, self.low, self.high))
            if failures > 4 or coupling.is_copper_plate:
                break
        surplus = problem.mismatch_mw(at.p_mw) > 0
        envelope_gap = (
            self._shifts(at.price)[int(surplus)] * (at.p_mw - self.low) * (self.high - at.p_mw)
        )
        return Relaxed(
            best, at, self._envelope_cost(at.p_mw), envelope_gap * max(abs(at.price), 1e-6)
        )

    def _shifts(self, price: float) -> Floats:
        """What keeps the Lagrangian convex at this price, with a margin."""
        return np.maximum(
            self.coupling.shifts - 0.9 * self.cost_curvature / max(abs(price), 1e-12), 0
        )

    def _band(self, p_mw: Floats, falling: bool, shifts: Floats) -> Band:
        """The relaxed balance, linearised on the side that is active for this sign of lambda."""
        delivery, short, _ = self.coupling.balance_row(p_mw)
        below, above = shifts @ ((p_mw - self.low) * (self.high - p_mw))
        tilt = (2 * p_mw - self.low - self.high) * (shifts[1] if falling else -shifts[0])
        return Band(delivery + tilt, short - below, short + above)

    def _valid_cuts(self, p_mw: Floats) -> list[Band]:
        """Rows that every balanced dispatch in the box meets."""
        shifts = self.coupling.shifts
        if not shifts.any():
            return [self.coupling.balance_row(p_mw)]
        enough, no_more = self._band(p_mw, False, shifts), self._band(p_mw, True, shifts)
        return [enough._replace(most=math.inf), no_more._replace(least=-math.inf)]

    def _envelope_cost(self, p_mw: Floats) -> Floats:
        segments = self.segments
        fill = segments.fill(p_mw)
        cost = fill * (segments.slope + fill * segments.c2)
        return self.base_cost + np.bincount(segments.unit, cost, len(p_mw))

    def _lagrangian(self, at: Candidate, band: Band, shifts: Floats) -> float:
        """The least value over the box of a separable function that lies below the Lagrangian."""
        coupling, segments, side = self.coupling, self.segments, int(at.price < 0)
        linear = at.limit_prices @ coupling.rows - at.price * band.delivery
        # The part of the shift that `cost_curvature` stands in for.
        from_cost = abs(at.price) * (coupling.shifts[side] - shifts[side])
        offset = self.low - at.p_mw
        constant = at.price * (band.most if side else band.least)
        constant += at.limit_prices @ (coupling.rows @ at.p_mw - coupling.upper)
        constant += self.base_cost.sum() + offset @ (linear - from_cost * offset)
        slope = segments.slope + (linear - 2 * from_cost * offset)[segments.unit]
        c2, width = segments.c2 - from_cost[segments.unit], segments.width_mw
        stop = np.clip(-slope, 0, 2 * c2 * width) / np.where(c2 > 0, 2 * c2, 1)
        fill = np.where(c2 > 0, stop, width * (slope < 0))
        return float(constant + fill @ (slope + c2 * fill))
