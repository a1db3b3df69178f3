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
INTERRUPTED = Note("interrupted", "Ctrl-C stopped the proof before it was finished.")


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
            return self.must_stop()

        if self.must_stop():
            return -np.inf
        try:
            if (cliques := self._cliques_that_fit(problem)) is None:
                return -np.inf
            relaxation = Relaxation(problem, cliques, price, with_slack=with_slack)
            with one_blas_thread():
                found = relaxation.programme.solve(should_stop)
            if found.interrupted:
                self.stopped = INTERRUPTED
            with np.errstate(all="ignore"):  # A solver that fails may leave huge numbers.
                multipliers, mu = relaxation.multipliers(found.duals)
                return DualFunction(problem, multipliers).best_bound(mu)
        except KeyboardInterrupt:
            self.stopped = INTERRUPTED
            return -np.inf

    def must_stop(self) -> bool:
        limit_s = self.settings.time_limit
        if not self.stopped and limit_s is not None and time.monotonic() - self.began >= limit_s:
            words = f"The time limit of {limit_s:g} s ran out before the proof was finished."
            self.stopped = Note("time_limit", words)
        return self.stopped is not None

    def _cliques_that_fit(self, problem: QuadraticProblem) -> list[list[int]] | None:
        if (key := problem.links.ends.tobytes()) in self._cliques:
            return self._cliques[key]
        cliques, needed, free = [], 0.0, memory.available_bytes()
        for clique in maximal_cliques(problem.size, problem.links.ends):
            cliques.append(clique)
            if (needed := needed + memory.needed_bytes([clique])) > free:
                words = (
                    f"The relaxation was not tried: it needs more than the {free / 1e9:.3g} GB of "
                    "memory that are free. Use a larger machine, or a reduced network."
                )
                self.stopped = Note("relaxation_too_large", words)
                return None
        self._cliques[key] = cliques
        return cliques
