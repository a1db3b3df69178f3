"""Method `global`: the proved optimum under zones, valve points and any other non-convexity.

Spatial branch and bound on the units' ranges, best bound first. A node is a box of outputs, bounded
by the convex envelopes of its costs. It branches at the output of the unit whose cost lies furthest
above its envelope, or across the zone in which that output lies. To break symmetry, interchangeable
units are kept in falling order of output.
"""

from __future__ import annotations

import heapq
import math
import time
from bisect import bisect_right
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from kronflow.model.errors import ConvergenceError, Diagnosis, InfeasibleError, KronflowError
from kronflow.model.options import Settings
from kronflow.model.problem import Problem, Solution
from kronflow.model.progress import Progress, Round
from kronflow.model.types import Floats
from kronflow.model.wording import Note
from kronflow.solvers.capacity import allowed_ends, require_reachable, zones_error
from kronflow.solvers.nonconvex.coupling import Candidate, Coupling
from kronflow.solvers.nonconvex.envelope import SNAP_MW, Curve, Envelope, curves_of
from kronflow.solvers.nonconvex.polish import polish
from kronflow.solvers.nonconvex.relaxation import Relaxed, relax
from kronflow.solvers.nonconvex.zone_gaps import nearest_demands
from kronflow.solvers.optimality import round_at

_DEFAULT_TIME_LIMIT_S = 60.0
PROVED_GAP = 1e-6
INTERRUPTED = Note("interrupted", "The search was interrupted.")
GAP_REACHED = Note("gap", "The search stopped once it was within --gap.")
ROUNDING = 1e-8  # in money; it lets a cost of zero be proved
REPORT_EVERY_S = 0.1
_DIVE_EVERY = 200


class _Node(NamedTuple):
    bound: float
    rank: int
    """Among equal bounds, the newest comes first."""
    low: list[float]
    high: list[float]
    start: Candidate | None


def solve(problem: Problem, settings: Settings) -> Solution:
    require_reachable(problem)
    search = _Search(problem, settings)
    try:
        stopped = search.run()
    except KeyboardInterrupt:
        if search.best is None:
            raise
        return replace(search.solution(INTERRUPTED), interrupted=True)
    return search.solution(stopped)


def out_of_time(limit_s: float) -> Note:
    return Note("time_limit", f"The time limit of {limit_s:g} s ran out.")


def bound_and_gap(cost: float, bound: float) -> tuple[float, float]:
    """A bound within rounding of the cost becomes the cost. The gap is relative."""
    bound = bound if bound < cost - ROUNDING else cost
    return bound, (cost - bound) / max(abs(cost), 1e-9)


def if_finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


class _Search:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.limit_s = _DEFAULT_TIME_LIMIT_S if settings.time_limit is None else settings.time_limit
        self.deadline = time.monotonic() + self.limit_s
        self.coupling, self.curves = Coupling(problem), curves_of(problem.fleet)
        self.zoned = [unit for unit, curve in enumerate(self.curves) if curve.zones]
        self.symmetric = _symmetric_groups(self.curves, self.coupling)
        self.constant = float(problem.fleet.costs.c0.sum())
        self.ranks = count(0, -1)
        self.open: list[_Node] = []
        self.best: Candidate | None = None
        self.cost = self.cutoff = math.inf
        self.bound = -math.inf
        self.closed_bound = math.inf
        """The least bound among the nodes that were pruned."""
        self.rounds: list[Round] = []

    def run(self) -> Note | None:
        """Search until the gap closes, or else say what stopped it."""
        low, high = allowed_ends(self.problem.fleet)
        node: _Node | None = _Node(-math.inf, 0, low.tolist(), high.tolist(), None)
        report_at, visits, diving = 0.0, 0, True
        while node is not None:
            children = self._visit(node)
            visits += 1
            # A dive follows one child to the bottom, which is where feasible dispatches are.
            diving = self.best is None or visits % _DIVE_EVERY == 0 or (diving and bool(children))
            node = children.pop() if diving and children else None
            for child in children:
                heapq.heappush(self.open, child)
            waiting = [box.bound for box in (node, *self.open[:1]) if box is not None]
            self.bound = min([self.cost, self.closed_bound, *waiting])
            now = time.monotonic()
            if self.settings.progress is not None and now >= report_at:
                report_at = now + REPORT_EVERY_S
                known = if_finite(self.cost), if_finite(self.bound)
                self.settings.progress(Progress("global search", visits, None, *known))
            if min(waiting, default=math.inf) >= self.cutoff:
                break
            # Even the shortest limit allows for a first dive.
            if now > self.deadline and (self.best is not None or now > self.deadline + 1):
                return out_of_time(self.limit_s)
            node = node or heapq.heappop(self.open)
        return None

    def solution(self, stopped: Note | None) -> Solution:
        if self.best is None:
            raise self._failure(stopped)
        best = polish(self.coupling, self.curves, self.best, 60) or self.best
        bound, gap = bound_and_gap(self.problem.fleet.cost(best.p_mw), self.bound)
        notes = []
        if gap > PROVED_GAP:
            reason = stopped or GAP_REACHED
            text = f"{reason} This is the best dispatch so far, with a gap of {gap:.2g}."
            notes.append(Note(reason.code, text))
        known, prices = if_finite(bound), best.limit_prices / self.coupling.row_scale
        return Solution(
            best.p_mw,
            best.price,
            "feasible" if notes else "optimal",
            (*self.rounds, round_at(self.problem, best.p_mw, best.price, known)),
            known,
            None if self.problem.limits is None else prices,
            tuple(notes),
        )

    def _visit(self, node: _Node) -> list[_Node]:
        """Bound a node, try its dispatch as the incumbent, and return its children."""
        envelopes = list(map(Curve.envelope, self.curves, node.low, node.high))
        scale = abs(self.cost if self.best else node.bound if node.start else 0.0)
        tolerance = self._absolute_gap(scale) / 10
        relaxed = relax(
            self.coupling, envelopes, node.start, self.cutoff - self.constant, tolerance
        )
        if relaxed is None:
            return []
        bound = max(relaxed.bound + self.constant, node.bound)
        children: list[_Node] = []
        if bound < self.cutoff:
            in_zones = self._leave_zone_edges(relaxed.point.p_mw)
            costs = self.problem.fleet.costs.value(relaxed.point.p_mw)
            if not in_zones:
                self._try(relaxed.point, float(costs.sum()))
            if bound < self.cutoff:
                envelope_gap = costs - self.problem.fleet.costs.c0 - relaxed.envelope_cost
                node = _Node(bound, 0, node.low, node.high, relaxed.point)
                children = self._split(node, envelopes, relaxed, envelope_gap, in_zones)
        if not children:
            self.closed_bound = min(self.closed_bound, bound)
        return children

    def _absolute_gap(self, cost: float) -> float:
        """The gap in money. It is a little tight, as the last polish moves the cost."""
        return max(0.9 * max(self.settings.gap, 1e-10) * abs(cost), ROUNDING / 2)

    def _leave_zone_edges(self, p_mw: Floats) -> list[int]:
        """Move units that only rounding put in a zone to its edge; return those truly inside."""
        in_zones = []
        for unit in self.zoned:
            if zone := self.curves[unit].zone_around(p_mw[unit]):
                edge = zone[int(2 * p_mw[unit] > sum(zone))]
                if abs(edge - p_mw[unit]) <= SNAP_MW:
                    p_mw[unit] = edge
                else:
                    in_zones.append(unit)
        return in_zones

    def _try(self, point: Candidate, cost: float) -> None:
        """Keep the feasible dispatch near this point if it is the cheapest so far."""
        if not self.coupling.is_copper_plate:
            cost -= point.price * self.problem.mismatch_mw(point.p_mw)
        if cost >= self.cost - 1e-10 * abs(cost):
            return
        found = polish(self.coupling, self.curves, point, 0 if self.coupling.is_copper_plate else 3)
        if found is not None and (cost := self.problem.fleet.cost(found.p_mw)) < self.cost:
            self.best, self.cost, self.cutoff = found, cost, cost - self._absolute_gap(cost)
            self.rounds.append(
                round_at(self.problem, found.p_mw, found.price, if_finite(self.bound))
            )

    def _split(
        self,
        node: _Node,
        envelopes: list[Envelope],
        relaxed: Relaxed,
        envelope_gap: Floats,
        in_zones: list[int],
    ) -> list[_Node]:
        p_mw = relaxed.point.p_mw
        total = envelope_gap if relaxed.loss_error is None else envelope_gap + relaxed.loss_error
        noticeable = self._absolute_gap(node.bound) / (4 * len(p_mw))
        unit = max(in_zones, key=total.__getitem__) if in_zones else int(total.argmax())
        significant = np.flatnonzero(envelope_gap > max(noticeable, total[unit] / 10)).tolist()
        if self._refine(
            [(self.curves[k], envelopes[k], p_mw[k], envelope_gap[k]) for k in significant]
        ):
            return [node._replace(rank=next(self.ranks))]
        low, high, at = node.low[unit], node.high[unit], float(p_mw[unit])
        if not in_zones and (total[unit] <= 1e-6 * noticeable or not low < at < high):
            # No unit explains the gap, so the relaxation did not converge: halve the widest range.
            unit = int(np.subtract(node.high, node.low).argmax())
            low, high = node.low[unit], node.high[unit]
            at = (low + high) / 2
            if high - low < 100 * SNAP_MW:
                return []
        elif not in_zones and envelope_gap[unit] < total[unit] / 2:
            at = min(max(at, low + (high - low) / 10), high - (high - low) / 10)
        top, bottom = self.curves[unit].zone_around(at) or (at, at)
        lows, highs = node.low.copy(), node.high.copy()
        for other in self.symmetric[unit]:
            if other <= unit:
                lows[other] = max(lows[other], bottom)
            if other >= unit:
                highs[other] = min(highs[other], top)
        boxes = [(node.low, highs), (lows, node.high)]
        if at - top < bottom - at:  # the nearer side last, for a dive to take
            boxes.reverse()
        return [_Node(node.bound, next(self.ranks), *box, node.start) for box in boxes]

    @staticmethod
    def _refine(candidates: list[tuple[Curve, Envelope, float, float]]) -> bool:
        """Add knots where the gap comes from a coarse envelope, and not from the curve's shape."""
        knots = set()
        for curve, envelope, p, envelope_gap in candidates:
            if any(envelope.sag):
                k = min(bisect_right(envelope.p_mw, p), len(envelope.p_mw) - 1)
                share = (p - envelope.p_mw[k - 1]) / (envelope.p_mw[k] - envelope.p_mw[k - 1])
                for corner, weight in ((k - 1, 1 - share), (k, share)):
                    if weight * envelope.sag[corner] > envelope_gap / 5:
                        knots.add((curve, envelope.p_mw[corner]))
        for curve, p in knots:
            curve.refine(p)
        return bool(knots)

    def _failure(self, stopped: str | None) -> KronflowError:
        if stopped is None and math.isinf(self.closed_bound):
            nearest = nearest_demands(self.problem, max(self.deadline, time.monotonic() + 1))
            if nearest or (nearest is not None and not len(self.coupling.upper)):
                return zones_error(self.problem, nearest)
            if len(self.coupling.upper):
                outside = " outside the prohibited zones" if self.zoned else ""
                return InfeasibleError(
                    f"No dispatch{outside} meets the demand within the branch limits. Lower the "
                    "load, raise a rating, or use --no-line-limits.",
                    diagnosis=Diagnosis("branch"),
                )
        return ConvergenceError(
            f"{stopped or 'The search ended.'} No feasible dispatch had been found. "
            "Raise --time-limit, or use --ignore zones.",
            diagnosis=Diagnosis("not_settled"),
            rounds=self.rounds,
        )


def _symmetric_groups(curves: list[Curve], coupling: Coupling) -> list[list[int]]:
    """For each unit, all that can swap outputs with it and change nothing, itself included."""
    groups: dict[Curve, list[list[int]]] = {}
    symmetric = []
    for unit, curve in enumerate(curves):
        alike = groups.setdefault(curve, [])
        group = next((g for g in alike if coupling.interchangeable(g[0], unit)), None)
        if group is None:
            alike.append(group := [])
        group.append(unit)
        symmetric.append(group)
    return symmetric
