"""Each unit alone over a horizon: the outputs that its limits, ramps and zones leave it."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from kronflow.model.errors import Diagnosis, InfeasibleError
from kronflow.model.fleet import Interval
from kronflow.model.horizon import Horizon
from kronflow.model.loss import LossFormula
from kronflow.model.problem import Problem
from kronflow.model.types import Floats
from kronflow.solvers.nonconvex.coupling import Coupling
from kronflow.solvers.nonconvex.envelope import SNAP_MW, curves_of

FEASIBLE_MW = 1e-7


class Units:
    """`low_mw` and `high_mw` are the horizon's, narrowed to what each unit can really use."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon = replace(horizon, running=horizon.is_running())
        self.up_mw, self.down_mw = horizon.ramp_allowances()
        self.weight = horizon.running_hours()
        self.usable = _usable(horizon)
        """By unit and period, the intervals that lie on some trajectory through all periods."""
        self.low_mw = np.array([[pieces[0][0] for pieces in unit] for unit in self.usable]).T
        self.high_mw = np.array([[pieces[-1][1] for pieces in unit] for unit in self.usable]).T
        self.movable = np.flatnonzero((self.high_mw > self.low_mw).any(axis=0))
        widest = replace(
            horizon.fleet,
            p_min_mw=horizon.low_mw.min(axis=0),
            p_max_mw=horizon.high_mw.max(axis=0),
            zones={unit: z for unit, z in horizon.fleet.zones.items() if unit in self.movable},
        )
        self.curves = curves_of(widest)
        self.loss = horizon.loss or LossFormula(np.zeros((len(widest),) * 2), np.zeros(len(widest)))
        self.shifts = Coupling(Problem(widest, 0.0, horizon.loss)).shifts
        """Diagonals that make B, and then -B, positive semidefinite."""

    @property
    def are_coupled(self) -> bool:
        """Whether any ramp between two periods can bind."""
        rise, fall = self.high_mw[1:] - self.low_mw[:-1], self.high_mw[:-1] - self.low_mw[1:]
        return bool((rise > self.up_mw[1:]).any() or (fall > self.down_mw[1:]).any())

    def follow(self, target_mw: Floats) -> Floats:
        """A schedule near the target that keeps every limit but the balance."""
        p_mw = np.empty(target_mw.shape)
        for unit, usable in enumerate(self.usable):
            columns = (values[:, unit].tolist() for values in (target_mw, self.up_mw, self.down_mw))
            path: list[float] = []
            for pieces, target, up, down in zip(usable, *columns, strict=True):
                near = _overlap(pieces, [(path[-1] - down, path[-1] + up)]) if path else pieces
                options = [min(max(target, low), high) for low, high in near or pieces]
                path.append(min((abs(p - target), p) for p in options)[1])
            p_mw[:, unit] = path
        return p_mw

    def allowed_ranges(self, p_mw: Floats) -> tuple[Floats, Floats]:
        """The range around each output that holds no zone."""
        low, high = self.horizon.low_mw.astype(float), self.horizon.high_mw.astype(float)
        for unit, zones in self.horizon.fleet.zones.items():
            running = self.horizon.is_running()[:, unit]
            for start, end in zones:
                above = 2 * p_mw[:, unit] > start + end
                low[running & above & (low[:, unit] < end), unit] = end
                high[running & ~above & (high[:, unit] > start), unit] = start
        return low, high

    def is_feasible(self, p_mw: Floats) -> bool:
        low, high = self.allowed_ranges(p_mw)
        moves = self.horizon.moves_mw(p_mw)
        excess = np.max([low - p_mw, p_mw - high, moves - self.up_mw, -moves - self.down_mw])
        return bool(np.abs(self.horizon.mismatch_mw(p_mw)).max(initial=excess) <= FEASIBLE_MW)

    def barrier_height(self) -> float:
        """The typical cost of an output halfway between two kinks, for one unit and period."""
        heights = [
            abs(curve.value((a + b) / 2) - (curve.value(a) + curve.value(b)) / 2)
            for curve in (self.curves[unit] for unit in self.movable)
            for a, b in pairwise(curve.kinks)
        ]
        for curve in (self.curves[unit] for unit in self.movable):
            corners = zip(curve.kinks, curve.kinks[1:], curve.kinks[2:], strict=False)
            for a, b, c in corners if curve.points or curve.zones else ():
                chord = ((c - b) * curve.value(a) + (b - a) * curve.value(c)) / (c - a)
                heights.append(abs(curve.value(b) - chord))
        return float(np.quantile(heights or [0.0], 0.75) * self.horizon.hours.mean())

    def price_scale(self) -> float:
        """A typical size of the incremental costs."""
        middle = (self.low_mw + self.high_mw) / 2
        return float(np.abs(self.horizon.fleet.costs.slope(middle)).mean()) or 1.0


def _usable(horizon: Horizon) -> list[list[list[Interval]]]:
    """Sweep what each unit can reach forwards, then keep what leads to the last period."""
    fleet, running = horizon.fleet, horizon.is_running()
    ups, downs = (allowance.T.tolist() for allowance in horizon.ramp_allowances())
    usable, stuck = [], []
    for unit, (up, down) in enumerate(zip(ups, downs, strict=True)):
        edges = [-np.inf, *(edge for zone in fleet.zones.get(unit, ()) for edge in zone), np.inf]
        outside_zones = list(zip(edges[::2], edges[1::2], strict=True))
        pieces = [(float(np.nan_to_num(fleet.p0_mw[unit])),) * 2]
        reached: list[list[Interval]] = []
        ranges = zip(
            horizon.low_mw[:, unit].tolist(), horizon.high_mw[:, unit].tolist(), strict=True
        )
        for t, limits in enumerate(ranges):
            pieces = _overlap([limits], _widened(pieces, down[t], up[t]))
            cause = "zones" if pieces else "ramp"
            pieces = _overlap(outside_zones, pieces) if running[t, unit] else pieces
            if not pieces:
                stuck.append((t, unit, cause))
                break
            reached.append(pieces)
        for t in range(len(reached) - 1, 0, -1):
            reached[t - 1] = _overlap(reached[t - 1], _widened(reached[t], up[t], down[t]))
        usable.append(reached)
    if stuck:
        t, unit, cause = min(stuck)
        where = "outside its prohibited zones" if cause == "zones" else "within its limits"
        raise InfeasibleError(
            f"Unit {fleet.labels[unit]} can reach no output {where}. Correct its initial output, "
            "ramp rates, zones or availability.",
            elements=[fleet.labels[unit]],
            diagnosis=Diagnosis("zones" if cause == "zones" else "ramp", period=t),
        )
    return usable


def _widened(pieces: list[Interval], below: float, above: float) -> list[Interval]:
    merged: list[Interval] = []
    for low, high in pieces:
        start = merged.pop()[0] if merged and low - below <= merged[-1][1] else low - below
        merged.append((start, high + above))
    return merged


def _overlap(pieces: list[Interval], others: list[Interval]) -> list[Interval]:
    """The parts of `pieces` within `others`. A miss by rounding counts as touching."""
    return [
        (min(max(low, start), high), max(min(high, end), low))
        for low, high in pieces
        for start, end in others
        if start <= high + SNAP_MW and low <= end + SNAP_MW
    ]
