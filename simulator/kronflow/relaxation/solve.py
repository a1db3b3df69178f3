"""Solve the relaxation, and turn its multipliers into a bound that does not trust the solver."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

import numpy as np

from kronflow.checks.bound.lagrangian import DualFunction
from kronflow.checks.bound.problem import QuadraticProblem
from kronflow.grid.linear import one_blas_thread
from kronflow.model.options import Settings
from kronflow.model.progress import Progress
from kronflow.model.wording import Note
from kronflow.relaxation import memory
from kronflow.relaxation.cliques import maximal_cliques
from kronflow.relaxation.model import Relaxation

_TASK = "semidefinite relaxation"


@dataclass
class RelaxationSolver:
    """Serves all the periods of one proof, under one time limit."""

    settings: Settings
    began: float
    """By `time.monotonic`."""
    stopped: Note | None = None
    """Why it solves no more."""
    _cliques: dict[bytes, list[list[int]]] = field(default_factory=dict)

    def bound(
        self,
        problem: QuadraticProblem,
        price: float,
        *,
        with_slack: bool = False,
        shown: Progress | None = None,
    ) -> float:
        """A proved lower bound, or -inf. `price` and `with_slack` are as in `Relaxation`.

        `shown` is reported at each iteration, in place of the count of iterations.
        """

        def should_stop(iteration: int) -> bool:
            if self.settings.progress is not None:
                self.settings.progress(shown or Progress(_TASK, iteration))
            return self._is_out_of_time()

        if self.stopped or self._is_out_of_time():
            return -np.inf
        try:
            if (cliques := self._cliques_that_fit(problem)) is None:
                return -np.inf
            relaxation = Relaxation(problem, cliques, price, with_slack=with_slack)
            with one_blas_thread():
                found = relaxation.programme.solve(should_stop)
            if found.interrupted:
                self.stopped = _INTERRUPTED
            with np.errstate(all="ignore"):  # A solver that fails may leave huge numbers.
                multipliers, mu = relaxation.multipliers(found.duals)
                return DualFunction(problem, multipliers).best_bound(mu)
        except KeyboardInterrupt:
            self.stopped = _INTERRUPTED
            return -np.inf

    def _is_out_of_time(self) -> bool:
        limit_s = self.settings.time_limit
        if limit_s is None or time.monotonic() - self.began < limit_s:
            return False
        words = f"The time limit of {limit_s:g} s ran out before the relaxation was solved."
        self.stopped = Note("time_limit", words)
        return True

    def _cliques_that_fit(self, problem: QuadraticProblem) -> list[list[int]] | None:
        if (key := problem.links.ends.tobytes()) not in self._cliques:
            self._cliques[key] = maximal_cliques(problem.size, problem.links.ends)
        cliques = self._cliques[key]
        needed, free = memory.needed_bytes(cliques), memory.available_bytes()
        if needed <= free:
            return cliques
        self.stopped = Note(
            "relaxation_too_large",
            f"The relaxation was not solved: it needs about {needed / 1e9:.3g} GB of memory, and "
            f"{free / 1e9:.3g} GB are free. Its largest clique has "
            f"{max(map(len, cliques))} buses. Use a larger machine, or a reduced network.",
        )
        return None


_INTERRUPTED = Note("interrupted", "Ctrl-C stopped the relaxation before it was solved.")
