"""The outer loop of method `global` on a network, with or without `--opf`.

Zones, valve points and concave kinks split each unit's range into smooth pieces. An iteration
proposes outputs on a local model of the network, restricts each unit to the piece around its
output, and solves the AC problem there. The cheapest AC solution is kept. It is a local optimum:
the global proof holds only for the local model.
"""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from kronflow.model.errors import ConvergenceError, Diagnosis
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.progress import Round
from kronflow.model.types import Floats, Status
from kronflow.model.wording import Note

_MOST_TRIALS = 12
_DEFAULT_SECONDS = 120.0
_Point = TypeVar("_Point")


@dataclass(frozen=True, eq=False)
class Proposal:
    """Outputs whose pieces are worth trying, and how the search for them ended."""

    outputs_mw: Sequence[Floats]
    stopped_early: bool
    interrupted: bool = False


@dataclass(frozen=True, eq=False)
class PieceTrial(Generic[_Point]):
    """The AC solution within one choice of pieces. Its cost is infinite if it is not feasible."""

    point: _Point
    cost: float
    rounds: tuple[Round, ...]
    converged: bool = True


class PieceSearch(ABC, Generic[_Point]):
    """The time limit runs from construction. After `run`, the attributes say how it ended."""

    def __init__(self, fleet: Fleet, settings: Settings) -> None:
        self.fleet, self.settings = fleet, settings
        self.deadline = time.monotonic() + (settings.time_limit or _DEFAULT_SECONDS)
        self.best: PieceTrial[_Point] | None = None
        self.rounds: tuple[Round, ...] = ()
        self.stopped_early = self.interrupted = False
        self._tried: set[bytes] = set()

    @abstractmethod
    def propose(self, near: _Point, settings: Settings) -> Proposal | None:
        """Search the local model around this solution. None ends the search."""

    @abstractmethod
    def solve_within(self, pieces: Fleet, p_mw: Floats, near: _Point) -> PieceTrial[_Point] | None:
        """Solve the AC problem within these pieces, from these outputs. None if that fails."""

    @abstractmethod
    def next_centre(self, trials: Sequence[PieceTrial[_Point]]) -> PieceTrial[_Point] | None:
        """Which of this iteration's trials to build the next model at. None ends the search."""

    def run(self, relaxed: _Point, rounds: tuple[Round, ...]) -> PieceTrial[_Point]:
        """The best trial, starting from the solution for `convex_stand_in` and its iterations."""
        self.rounds = rounds
        try:
            self._iterate(relaxed)
        except KeyboardInterrupt:
            self.stopped_early = self.interrupted = True
        if self.best is None:
            if self.interrupted:
                raise KeyboardInterrupt
            raise ConvergenceError(
                "No feasible dispatch found: no choice among the units' allowed ranges that was "
                "tried is feasible on the AC network. Change the load a little, or use --ignore "
                "zones.",
                rounds=self.rounds,
                diagnosis=Diagnosis("zones"),
            )
        self.stopped_early |= not self.best.converged
        return self.best

    @property
    def status(self) -> Status:
        return "feasible" if self.stopped_early else "locally_optimal"

    @property
    def notes(self) -> tuple[Note, ...]:
        local = Note(
            "local_choice",
            "Zones and valve points were chosen on a local model of the network, so the dispatch "
            "is not proved globally optimal.",
        )
        early = Note("stopped", "The search was stopped early.")
        return (local, early) if self.stopped_early else (local,)

    def _iterate(self, near: _Point) -> None:
        while len(self._tried) < _MOST_TRIALS:
            seconds_left = self.deadline - time.monotonic()
            if self.best and (self.interrupted or seconds_left < 0):
                self.stopped_early = True
                return
            half = replace(self.settings, time_limit=max(seconds_left, 0.1) / 2)
            if (proposal := self.propose(near, half)) is None:
                return
            self.stopped_early = proposal.stopped_early
            self.interrupted |= proposal.interrupted
            trials = [trial for p_mw in proposal.outputs_mw if (trial := self._try(p_mw, near))]
            if (centre := self.next_centre(trials)) is None:
                return
            near = centre.point

    def _try(self, p_mw: Floats, near: _Point) -> PieceTrial[_Point] | None:
        """None if these pieces were tried before, or give no solution."""
        pieces = smooth_pieces(self.fleet, p_mw)
        if (key := pieces.p_min_mw.tobytes() + pieces.p_max_mw.tobytes()) in self._tried:
            return None
        self._tried.add(key)
        if trial := self.solve_within(pieces, p_mw, near):
            self.rounds += trial.rounds
            if trial.cost < (self.best.cost if self.best else np.inf):
                self.best = trial
        return trial


def convex_stand_in(fleet: Fleet) -> Fleet:
    """The fleet without zones and valves, and with a chord for any other non-convex cost."""
    fleet = fleet.ignoring(("zones", "valves"))
    names = set(fleet.nonconvex().get("costs", ()))
    if not names:
        return fleet
    bent, costs = np.array([label in names for label in fleet.labels]), fleet.costs
    first, last = costs.value(fleet.p_min_mw), costs.value(fleet.p_max_mw)
    chord = (last - first) / np.where(bent, fleet.p_max_mw - fleet.p_min_mw, 1.0)
    straight = replace(
        costs,
        c0=np.where(bent, first - chord * fleet.p_min_mw, costs.c0),
        c1=np.where(bent, chord, costs.c1),
        c2=costs.c2 * ~bent,
        c3=costs.c3 * ~bent,
        piecewise={unit: curve for unit, curve in costs.piecewise.items() if not bent[unit]},
    )
    return replace(fleet, costs=straight)


def smooth_pieces(fleet: Fleet, p_mw: Floats) -> Fleet:
    """Narrow each unit to the interval around its output that has no zone and no concave kink."""
    low, high, costs = fleet.p_min_mw.copy(), fleet.p_max_mw.copy(), fleet.costs
    for unit in fleet.zones:
        p = p_mw[unit]
        low[unit], high[unit] = min(fleet.allowed(unit), key=lambda a: max(a[0] - p, p - a[1]))
    inside = np.minimum(p_mw + 1e-7, high - 1e-7)
    for unit, curve in costs.piecewise.items():
        if not curve.is_convex:
            k = int(curve.segment(inside[unit]))
            edges = [-np.inf, *curve.p_mw[1:-1], np.inf]
            low[unit], high[unit] = np.clip(edges[k : k + 2], low[unit], high[unit])
    for unit in np.flatnonzero(costs.has_valve).tolist():
        period, origin = np.pi / abs(costs.valve_f[unit]), costs.valve_origin_mw[unit]
        edges = origin + period * (np.floor((inside[unit] - origin) / period) + np.arange(2))
        low[unit], high[unit] = np.clip(edges, low[unit], high[unit])
    return replace(fleet.within(low, high), zones={})
