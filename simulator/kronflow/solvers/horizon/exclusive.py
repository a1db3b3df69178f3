"""Forbid simultaneous charging and discharging, by branch and bound on the side of each.

The convex relaxation lets a storage unit do both, which wastes energy. That pays only at a negative
price, and is a tie at zero, so the relaxed optimum, or one rounding of it, is usually the answer.
Without a time limit, work is counted in variables solved for, so the answer does not depend on the
machine.
"""

from __future__ import annotations

import heapq
import time
from collections.abc import Callable
from itertools import count

import numpy as np

from kronflow.model.horizon import Horizon
from kronflow.model.types import Floats
from kronflow.solvers.engines.programme import ProgrammeResult
from kronflow.solvers.horizon.blocks import storage

_SIMULTANEOUS_MW = 1e-7
_WORK, _WORK_OF_A_CALL = 1_000_000, 1500


def one_way(
    horizon: Horizon,
    solve: Callable[[Floats | None], ProgrammeResult],
    root: ProgrammeResult,
    gap: float,
    deadline: float | None,
) -> tuple[ProgrammeResult, float] | None:
    """The best outcome found, and its optimality gap in money.

    `solve` takes the sides, and `root` is its outcome with none chosen.
    """
    if horizon.storage_units() is None or not simultaneous_mw(root).any():
        return root, 0.0
    return _SideBranchAndBound(horizon, solve, root, gap, deadline).run()


def simultaneous_mw(outcome: ProgrammeResult) -> Floats:
    """By period and storage unit: the power that it both charges and discharges."""
    both_mw = np.minimum(*storage.flows_mw(outcome.values))
    return both_mw * (both_mw > _SIMULTANEOUS_MW)


class _SideBranchAndBound:
    def __init__(
        self,
        horizon: Horizon,
        solve: Callable[[Floats | None], ProgrammeResult],
        root: ProgrammeResult,
        gap: float,
        deadline: float | None,
    ) -> None:
        self.horizon, self.solve, self.root, self.deadline = horizon, solve, root, deadline
        self.best: ProgrammeResult | None = None
        self.cutoff, self.calls = np.inf, 0
        size = root.states.size + sum(values.size for values in root.values.values())
        self.most_calls = _WORK // (size + _WORK_OF_A_CALL)
        self.absolute_gap = gap / 10 * abs(root.cost) + 1e-8

    def run(self) -> tuple[ProgrammeResult, float] | None:
        free, ranks = 0 * simultaneous_mw(self.root), count()
        self._dive(free, self.root, self._by_net_energy)
        waiting, unsolved_bound = [(self.root.cost, next(ranks), free)], np.inf
        while waiting and waiting[0][0] < self.cutoff:
            if self._is_spent() and len(waiting) > 1:
                break
            bound, rank, sides = heapq.heappop(waiting)
            if (outcome := self._visit(sides)) is None:
                # The node is most likely infeasible, but that is not proved.
                unsolved_bound = min(unsolved_bound, bound)
            elif outcome.cost < self.cutoff:
                if rank % 16 == 0:
                    self._dive(sides, outcome, self._alternating)
                both_mw = simultaneous_mw(outcome)
                for side in (-1, 1):
                    child = sides.copy()
                    child.flat[both_mw.argmax()] = side
                    heapq.heappush(waiting, (outcome.cost, next(ranks), child))
        if self.best is None:
            return None
        bound = min([unsolved_bound, *(node[0] for node in waiting[:1])])
        return self.best, 0.0 if bound >= self.cutoff else self.best.cost - bound

    def _visit(self, sides: Floats) -> ProgrammeResult | None:
        self.calls += 1
        outcome = self.solve(sides) if sides.any() else self.root
        if outcome.converged and outcome.cost < self.cutoff and not simultaneous_mw(outcome).any():
            self.best, self.cutoff = outcome, outcome.cost - self.absolute_gap
        return outcome if outcome.converged else None

    def _dive(
        self,
        sides: Floats,
        outcome: ProgrammeResult | None,
        rounded: Callable[[ProgrammeResult], Floats],
    ) -> None:
        """Each rounding may move the waste to other periods. Once the work is spent, the sides of
        all periods are chosen, which ends the dive."""
        while outcome is not None and outcome.cost < self.cutoff:
            sides = np.where(simultaneous_mw(outcome) > 0, rounded(outcome), sides)
            if self._is_spent():
                sides = np.where(sides == 0, self._by_net_energy(outcome), sides)
            outcome = self._visit(sides)

    def _is_spent(self) -> bool:
        if self.deadline is None:
            return self.calls > self.most_calls
        return time.monotonic() > self.deadline

    def _by_net_energy(self, outcome: ProgrammeResult) -> Floats:
        """These sides allow the same levels, so they lose nothing where the price is zero."""
        level, storage_units = (
            storage.levels_mwh(outcome.values, self.horizon),
            self.horizon.storage_units(),
        )
        assert storage_units is not None
        return np.where(
            level[1:] > storage_units.retention(self.horizon.hours) * level[:-1], -1.0, 1.0
        )

    def _alternating(self, outcome: ProgrammeResult) -> Floats:
        """Whole periods of each side, in the proportion in which the periods are shared."""
        charge, discharge = storage.flows_mw(outcome.values)
        share = np.divide(
            discharge, charge + discharge, 0 * charge, where=simultaneous_mw(outcome) > 0
        )
        return 2 * np.diff(np.floor(share.cumsum(axis=0) + 0.5), axis=0, prepend=0) - 1
