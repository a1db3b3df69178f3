"""A lower bound on the cost of every dispatch within a box of outputs.

Each cost gives way to its convex envelope. A quadratic balance gives way to two convex
inequalities, one for each sign of the price, by adding `shift (p - low) (p - high)`, which is
never positive in the box. The bound is the Lagrangian's least value, worked out by plain
arithmetic from whatever prices the QP steps reach, so it does not rest on their accuracy.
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
    under: Floats
    """Each unit's envelope at its output."""
    loss_error: Floats | None = None
    """The cost that the relaxed balance hides, by the unit whose range is to blame."""


def relax(
    coupling: Coupling,
    envelopes: list[Envelope],
    start: Candidate | None,
    cutoff: float,
    slack: float,
) -> Relaxed | None:
    """None if the box holds no dispatch. It may stop at the cutoff, or `slack` from the best."""
    if coupling.is_plain and all(envelope.straight for envelope in envelopes):
        return _fill_cheapest_first(coupling, envelopes)
    return _Box(coupling, envelopes).solve(start, cutoff, slack)


def _fill_cheapest_first(coupling: Coupling, envelopes: list[Envelope]) -> Relaxed | None:
    """The lossless case with straight edges, on plain lists: most valve-point searches live here.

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
    under = [envelope.cost[k] for envelope, k in zip(envelopes, corners, strict=True)]
    left = coupling.problem.demand_mw - sum(p_mw)
    bound = sum(under) + price * left
    for unit, envelope in enumerate(envelopes):
        if left > 0 and price in envelope.slopes:
            taken = min(envelope.p_mw[bisect_right(envelope.slopes, price)] - p_mw[unit], left)
            p_mw[unit] += taken
            under[unit] += price * taken
            left -= taken
    return Relaxed(bound, Candidate(np.array(p_mw), price, coupling.upper), np.array(under))


class _Box:
    def __init__(self, coupling: Coupling, envelopes: list[Envelope]) -> None:
        self.coupling = coupling
        self.segments = segments_of([e.p_mw[0] for e in envelopes], [e.edges for e in envelopes])
        self.low, self.high = self.segments.base_mw, np.array([e.p_mw[-1] for e in envelopes])
        self.base_cost = np.array([e.cost[0] for e in envelopes])
        self.spare = np.array([e.edges[0][2] if len(e.edges) == 1 else 0.0 for e in envelopes])
        """A cost's own curvature, which can stand in for some of the shift."""

    def solve(self, start: Candidate | None, cutoff: float, slack: float) -> Relaxed | None:
        coupling, problem = self.coupling, self.coupling.problem
        if coupling.is_plain or start is None:
            total = problem.demand_mw - self.low.sum()
            fill, price = MeritOrder(self.segments).clear(total)
            if coupling.is_plain and abs(fill.sum() - total) > 2 * SNAP_MW + 1e-14 * abs(total):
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
            if best >= cutoff or (met and self._under(at.p_mw).sum() - best <= slack):
                break
            after = coupling.step(self.segments, at, band, shifts[int(at.price < 0)])
            if after is None:
                p_mw = coupling.nearest(at.p_mw, self.low, self.high, self._valid_cuts(at.p_mw))
                if p_mw is None:
                    return None
                after, failures = at._replace(p_mw=p_mw), failures + 1
                if failures > 1:
                    self.spare[:] = 0
            at = after._replace(p_mw=np.clip(after.p_mw, self.low, self.high))
            if failures > 4 or coupling.is_plain:
                break
        surplus = problem.mismatch_mw(at.p_mw) > 0
        hidden = self._shifts(at.price)[int(surplus)] * (at.p_mw - self.low) * (self.high - at.p_mw)
        return Relaxed(best, at, self._under(at.p_mw), hidden * max(abs(at.price), 1e-6))

    def _shifts(self, price: float) -> Floats:
        """What keeps the Lagrangian convex at this price, with a margin."""
        return np.maximum(self.coupling.shifts - 0.9 * self.spare / max(abs(price), 1e-12), 0)

    def _band(self, p_mw: Floats, falling: bool, shifts: Floats) -> Band:
        """The relaxed balance, with the tangent of the side that this sign of price presses on."""
        gain, short, _ = self.coupling.balance_row(p_mw)
        below, above = shifts @ ((p_mw - self.low) * (self.high - p_mw))
        tilt = (2 * p_mw - self.low - self.high) * (shifts[1] if falling else -shifts[0])
        return Band(gain + tilt, short - below, short + above)

    def _valid_cuts(self, p_mw: Floats) -> list[Band]:
        """Rows that every balanced dispatch in the box meets."""
        shifts = self.coupling.shifts
        if not shifts.any():
            return [self.coupling.balance_row(p_mw)]
        enough, no_more = self._band(p_mw, False, shifts), self._band(p_mw, True, shifts)
        return [enough._replace(most=math.inf), no_more._replace(least=-math.inf)]

    def _under(self, p_mw: Floats) -> Floats:
        segments = self.segments
        fill = segments.fill(p_mw)
        cost = fill * (segments.slope + fill * segments.c2)
        return self.base_cost + np.bincount(segments.unit, cost, len(p_mw))

    def _lagrangian(self, at: Candidate, band: Band, shifts: Floats) -> float:
        """The least value over the box of a separable function that lies below the Lagrangian."""
        coupling, segments, side = self.coupling, self.segments, int(at.price < 0)
        linear = at.limit_prices @ coupling.rows - at.price * band.gain
        lent = abs(at.price) * (coupling.shifts[side] - shifts[side])  # paid from `spare`
        offset = self.low - at.p_mw
        constant = at.price * (band.most if side else band.least)
        constant += at.limit_prices @ (coupling.rows @ at.p_mw - coupling.upper)
        constant += self.base_cost.sum() + offset @ (linear - lent * offset)
        slope = segments.slope + (linear - 2 * lent * offset)[segments.unit]
        c2, width = segments.c2 - lent[segments.unit], segments.width_mw
        stop = np.clip(-slope, 0, 2 * c2 * width) / np.where(c2 > 0, 2 * c2, 1)
        fill = np.where(c2 > 0, stop, width * (slope < 0))
        return float(constant + fill @ (slope + c2 * fill))
