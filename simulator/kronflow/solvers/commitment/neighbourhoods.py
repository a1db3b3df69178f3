"""Good commitments, from small mixed-integer problems in which most statuses are fixed.

The linear relaxation is nearly integral, so the first problem frees only the statuses on which it
is undecided. Later ones free those on which it disagrees with the best commitment so far, or all
those of a few consecutive periods. These are RENS, RINS and a large neighbourhood search.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kronflow.model.types import Bools, Floats
from kronflow.solvers.commitment.statement import CommitmentStatement
from kronflow.solvers.engines.highs import LinearResult

_WINDOW = 12
"""Periods."""
_UNITS_IN_A_WINDOW = (25, 80)
WITHOUT_HEURISTICS = {
    "mip_allow_restart": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
"""Options of HiGHS. Its own heuristics and restarts do not pay beside the searches here."""
_QUICK = WITHOUT_HEURISTICS | {
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
    "mip_max_nodes": 100,
}


class Neighbourhoods:
    def __init__(
        self,
        statement: CommitmentStatement,
        relaxed_on: Floats,
        solve: Callable[..., LinearResult],
        is_over: Callable[[float], bool],
        random: np.random.Generator,
    ) -> None:
        """`solve` is HiGHS within the search's limits. `is_over` takes the best cost so far."""
        self.statement, self.relaxed_on, self.random = statement, relaxed_on, random
        self.form, self.solve, self.is_over = statement.linear_form(), solve, is_over
        self.x: Floats | None = None
        """The best solution. At first it may miss the demand or the reserve, at a high price."""
        self.cost = np.inf

    @property
    def is_feasible(self) -> bool:
        return self.x is not None and not self.statement.misses_mw(self.x).any()

    def begin(self, earlier: Bools | None) -> None:
        """Search between the relaxation and an earlier commitment, or else its own, rounded up."""
        on = self.relaxed_on > 1e-4 if earlier is None else earlier
        differing = self._differing(on)
        # Running more units is a quick way to a first solution, which speeds up the next problem.
        self._try(on, _widened(differing if earlier is None else differing & ~on, 1) & ~on)
        self._try(on, _widened(differing, 1) | _changes(on))
        if self.x is None:
            self._try(on, differing | differing.any(axis=0))
        for _ in range(len(on)):
            if self.x is None or self.is_feasible:
                break
            worst = int(self.statement.misses_mw(self.x).argmax())
            if not self._try_window(worst - _WINDOW // 2, _UNITS_IN_A_WINDOW[-1]):
                break
        if self.x is not None and (self.statement.statuses_in(self.x) != on).any():
            self._follow_relaxation()

    def improve(self, gap: float) -> None:
        """Pass over the horizon in windows, with more units once a pass gains too little."""
        periods, sizes = len(self.relaxed_on), list(_UNITS_IN_A_WINDOW)
        while sizes and self.x is not None and not self._is_over():
            before = self.cost
            step = 2 * _WINDOW // 3
            firsts = range(
                -int(self.random.integers(_WINDOW - step + 1)), max(periods - 3, 1), step
            )
            rules, on = self.statement.rules, self.statement.statuses_in(self.x)
            apart_mw = (np.abs(on - self.relaxed_on) * rules.high_mw).sum(axis=1)
            for first in sorted(firsts, key=lambda t: -apart_mw[max(t, 0) : t + _WINDOW].sum()):
                if self._try_window(first, sizes[0]):
                    self._follow_relaxation()
            if before - self.cost <= gap / 4 * abs(self.cost):
                sizes.pop(0)

    def _follow_relaxation(self) -> None:
        if self.x is not None:
            on = self.statement.statuses_in(self.x)
            self._try(on, _widened(self._differing(on), 1))

    def _try_window(self, first: int, units: int) -> bool:
        """In a large fleet, units that are near to switching are freed before the others."""
        assert self.x is not None
        rules, on = self.statement.rules, self.statement.statuses_in(self.x)
        inside = np.zeros((len(on), 1), dtype=bool)
        inside[max(first, 0) : first + _WINDOW] = True
        open_ = inside & rules.may_be_on & ~rules.must_be_on
        rank = self.random.random(on.shape[1]) + 0.5 * _changes(on).any(axis=0)
        rank += (self._differing(on) & inside).any(axis=0) + 10.0 * open_.any(axis=0)
        chosen = rank >= np.sort(rank)[-units:][0]
        return self._try(on, open_ & chosen, ~_widened(inside, 2) & ~rules.horizon.fleet.is_storage)

    def _try(self, on: Bools, free: Bools, kept_outputs: Bools | None = None) -> bool:
        """Solve with the other statuses as in `on`. True if that gave a better solution."""
        if self._is_over():
            return False
        statement, low, high = self.statement, self.form.low.copy(), self.form.high.copy()
        low[statement.on[~free]] = high[statement.on[~free]] = on[~free]
        if self.x is not None and kept_outputs is not None:
            low[statement.p[kept_outputs]] = self.x[statement.p[kept_outputs]]
            high[statement.p[kept_outputs]] = self.x[statement.p[kept_outputs]]
        form = replace(self.form, low=low, high=high)
        form = form if self.is_feasible else statement.allowing_misses(form)
        found = self.solve(form, start=self.x, **_QUICK)
        if found.x is None or found.cost >= self.cost - 1e-7 * abs(found.cost):
            return False
        self.x, self.cost = found.x, found.cost
        return True

    def _differing(self, on: Bools) -> Bools:
        return np.asarray(np.abs(on - self.relaxed_on) > 1e-4)

    def _is_over(self) -> bool:
        return self.is_over(self.cost if self.is_feasible else np.inf)


def _changes(on: Bools) -> Bools:
    """The periods on both sides of each start and stop."""
    changed = on[1:] != on[:-1]
    return np.pad(changed, ((1, 0), (0, 0))) | np.pad(changed, ((0, 1), (0, 0)))


def _widened(marked: Bools, periods: int) -> Bools:
    for _ in range(periods):
        marked = marked | _changes(marked)
    return marked
