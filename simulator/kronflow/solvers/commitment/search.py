"""The search for the cheapest commitment.

The mixed-integer programme only estimates curved costs, losses and the network. So each commitment
that it proposes is dispatched exactly with its statuses fixed, and that dispatch improves the
estimate: this is outer approximation. The proposals come from ever more effort:

1. the neighbourhood of the linear relaxation;
2. windows of periods around the best commitment;
3. HiGHS's branch and bound on the whole programme, which also raises the lower bound.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from kronflow.model.horizon import Horizon
from kronflow.model.options import Settings
from kronflow.model.progress import Progress, Round
from kronflow.model.types import Bools, Floats
from kronflow.solvers.commitment.clock import SearchClock
from kronflow.solvers.commitment.neighbourhoods import WITHOUT_HEURISTICS, Neighbourhoods
from kronflow.solvers.commitment.rules import UnitRules
from kronflow.solvers.commitment.segments import Tangents
from kronflow.solvers.commitment.statement import CommitmentStatement
from kronflow.solvers.engines import highs
from kronflow.solvers.engines.highs import LinearForm, LinearResult
from kronflow.solvers.engines.programme import Iteration
from kronflow.solvers.horizon.convex import Found

NEAR_RELAXATION, WINDOWS, BRANCH_AND_BOUND = range(3)
_FEW_STATUSES = 100
"""So few go straight to branch and bound."""
_MOST_ROWS_FOR_SIMPLEX = 100_000
"""Beyond this, the interior point solves the linear relaxation sooner."""
_PATIENCE = (4, 3, 40)
"""At each effort: how many proposals in a row may fail to improve on a schedule."""
_MOST_WITHOUT_SCHEDULE = (15, 5, 60)


@dataclass(frozen=True, eq=False)
class FixedDispatch:
    """The dispatch of one commitment."""

    found: Found[Any] | None
    """None if the commitment has none."""
    cost: float = np.inf
    """With priced emissions, and without starts and stops."""
    lower_bound: float = np.inf
    """On that cost, for any dispatch of this commitment."""
    has_new_cuts: bool = False
    mean_price: float = np.nan


class PowerSystem(Protocol):
    """What lies between the generators and the demand."""

    is_relaxation: bool
    """Whether its rows so far leave every true schedule possible, at no more than its cost."""
    is_exact: bool
    """Whether its rows are the true balance."""

    def add_balance(self, statement: CommitmentStatement) -> None:
        """Add linear rows for the power balance, which `statement.missed` can make up."""

    def dispatch(self, fixed: Horizon, proposed_mw: Floats) -> FixedDispatch:
        """Dispatch a commitment exactly, and learn from it."""


class CommitmentSearch:
    def __init__(
        self, rules: UnitRules, system: PowerSystem, settings: Settings, least_s: float
    ) -> None:
        """`least_s` is the shortest that the default time limit can be."""
        self.rules, self.system, self.settings = rules, system, settings
        self.tangents, self.random = (
            Tangents(rules, settings.gap),
            np.random.default_rng(settings.seed),
        )
        self.on: Bools | None = None
        self.found: Found[Any] | None = None
        self.cost = np.inf
        """These three are of the best schedule. The cost includes priced emissions."""
        self.lower_bound = -np.inf
        """Always a true bound. It is infinite if there is proved to be no schedule."""
        self.history: list[Round] = []
        """One entry for each better schedule."""
        self.interrupted = self.converged = self.is_out_of_time = False
        self._estimated_bound = -np.inf
        """The bound of the programme as it stands, whether or not that is a relaxation."""
        self._tried: dict[bytes, float] = {}
        """Each commitment that was dispatched, with a lower bound on its cost."""
        self._excluded: list[Bools] = []
        self._relaxed_on: Floats | None = None
        self._basis: Any = None
        self._near: Neighbourhoods | None = None
        self._last_on: Bools | None = None
        self.clock = SearchClock(settings, least_s)

    def run(self, when_failing: Callable[[], None] | None = None) -> None:
        """`when_failing` is called once, if the first few proposals have no dispatch."""
        effort = BRANCH_AND_BOUND if self.rules.open_statuses <= _FEW_STATUSES else NEAR_RELAXATION
        fruitless = 0
        try:
            while effort <= BRANCH_AND_BOUND and not self._is_over(self.cost):
                before = self.cost
                has_learnt = self._iterate(effort)
                if when_failing is not None and self.on is None and len(self._tried) >= 2:
                    when_failing()
                    when_failing = None
                gained = self.cost < before - self.settings.gap / 4 * abs(self.cost)
                fruitless = 0 if gained or self.cost < before == np.inf else fruitless + 1
                patience = _MOST_WITHOUT_SCHEDULE if self.on is None else _PATIENCE
                if not has_learnt or fruitless >= patience[effort]:
                    effort, fruitless = effort + 1, 0
        except KeyboardInterrupt:
            self.interrupted = True
            self._dispatch_pending()
        self.converged = self._is_within_gap(self.cost, self._estimated_bound)
        self.is_out_of_time = self._seconds_left() <= 0

    @property
    def is_proved(self) -> bool:
        return self._is_within_gap(self.cost, self.lower_bound)

    @property
    def _may_miss(self) -> bool:
        """Cuts that are not true bounds may contradict each other, until a schedule meets all."""
        return not self.system.is_relaxation and self.on is None

    def _dispatch_pending(self) -> None:
        """After Ctrl-C, the last proposal may be better than any that was dispatched."""
        near = self._near
        if near is not None and near.x is not None and near.is_feasible and near.cost < self.cost:
            self.settings = replace(self.settings, progress=None)
            with suppress(KeyboardInterrupt):
                self._dispatch(near.statement.statuses_in(near.x), near)

    def _iterate(self, effort: int) -> bool:
        """Propose a commitment and dispatch it. True if that changed the programme."""
        near = self._near = self._near or self._restated(effort)
        if near is None:
            return False
        if effort == WINDOWS:
            near.improve(self.settings.gap)
        if effort == BRANCH_AND_BOUND and not self._is_over(self.cost):
            self._branch_and_bound(near)
        if near.x is None or not (near.is_feasible or self._may_miss):
            return False
        on = self._last_on = near.statement.statuses_in(near.x)
        has_learnt = on.tobytes() not in self._tried and self._dispatch(on, near)
        if effort == BRANCH_AND_BOUND and not has_learnt and not self._is_over(self.cost):
            # The programme keeps underrating this commitment, whose true cost is known by now.
            self._excluded.append(on)
            has_learnt = True
        if has_learnt:
            self._near = None
        return has_learnt

    def _restated(self, effort: int) -> Neighbourhoods | None:
        statement = CommitmentStatement(self.rules, self.tangents.segments())
        self.system.add_balance(statement)
        statement.exclude(self._excluded)
        if self._relaxed_on is None:
            self._relaxed_on = self._relaxed_statuses(statement)
        if self._relaxed_on is None:
            return None
        near = self._near = Neighbourhoods(
            statement, self._relaxed_on, self._solve, self._report_and_is_over, self.random
        )
        earlier = self._last_on if self.on is None else self.on
        if effort < BRANCH_AND_BOUND or (earlier is not None and earlier.size > _FEW_STATUSES):
            near.begin(earlier)
        return near

    def _relaxed_statuses(self, statement: CommitmentStatement) -> Floats | None:
        """Solve the linear relaxation. Only the simplex method can prove it infeasible."""
        form = statement.linear_form()
        if len(form.row_low) > _MOST_ROWS_FOR_SIMPLEX and not self._may_miss:
            try:
                if (on := self._relaxed_by_interior_point(statement)) is not None:
                    return on
            except TimeoutError:
                return None
        form = statement.allowing_misses(form) if self._may_miss else form
        form = replace(form, is_integer=np.zeros_like(form.is_integer))
        began = time.monotonic()
        relaxed = self._solve(form, basis=self._basis)
        self._note_relaxation(began, relaxed.bound)
        self._basis = relaxed.basis
        return None if relaxed.x is None else relaxed.x[statement.on]

    def _relaxed_by_interior_point(self, statement: CommitmentStatement) -> Floats | None:
        from kronflow.solvers.engines import interior  # It imports numba.

        iterated_at = []

        def watch(_: Iteration) -> None:
            iterated_at.append(time.monotonic())
            self._report()
            if self._seconds_left() <= 0:
                raise TimeoutError

        strategies = [interior.PREDICTOR_CORRECTOR]
        found = interior.solve(statement.programme, strategies=strategies, progress=watch)
        if not (found.converged and iterated_at):
            return None
        # Timing from the first iteration leaves out the compiling on a first run.
        self._note_relaxation(iterated_at[0], found.cost - abs(found.history[-1].gap))
        return found.values["on"]

    def _note_relaxation(self, began: float, bound: float) -> None:
        self.clock.record_relaxation(time.monotonic() - began)
        self._raise_bound(bound)

    def _branch_and_bound(self, near: Neighbourhoods) -> None:
        """Cuts that are not true bounds get better with each dispatch, so time is left for more."""
        start = near.x if near.is_feasible else None
        share = 1.0 if self.system.is_relaxation or start is None else 0.5
        form = near.statement.allowing_misses(near.form) if self._may_miss else near.form
        options = {} if start is None else WITHOUT_HEURISTICS
        found = self._solve(form, start=start, share=share, is_whole=True, **options)
        self._raise_bound(found.bound)
        if found.x is not None:
            near.x, near.cost = found.x, found.cost

    def _dispatch(self, on: Bools, near: Neighbourhoods) -> bool:
        assert near.x is not None
        began, proposed_mw = time.monotonic(), near.x[near.statement.p]
        dispatch = self.system.dispatch(self.rules.with_statuses(on), proposed_mw)
        self.clock.dispatch_s = time.monotonic() - began
        switching = float(self.rules.horizon.switching_costs(on).sum())
        cost = dispatch.cost + switching
        self._tried[on.tobytes()] = max(dispatch.lower_bound + switching, self.lower_bound)
        if dispatch.found is not None and cost < self.cost:
            self.on, self.found, self.cost = on, dispatch.found, cost
            horizon, bound = self.rules.horizon, min(self.lower_bound, cost)
            loss_mw = np.average(self.found.p_mw.sum(axis=1) - horizon.demand_mw, 0, horizon.hours)
            known_bound = bound if np.isfinite(bound) else None
            self.history.append(Round(dispatch.mean_price, cost, float(loss_mw), 0.0, known_bound))
        self._report()
        if dispatch.has_new_cuts:
            self._relaxed_on = None
            if not self.system.is_relaxation:
                self._estimated_bound = -np.inf
        outputs_mw = proposed_mw if dispatch.found is None else dispatch.found.p_mw
        return self.tangents.refine(on, outputs_mw) or dispatch.has_new_cuts

    def _solve(
        self, form: LinearForm, *, share: float = 1.0, is_whole: bool = False, **options: Any
    ) -> LinearResult:
        """A small problem is solved closely, but only until its answer would end the search."""
        gap = self.settings.gap * (0.5 if self.tangents.is_curved.any() else 0.999)
        if not is_whole and np.isfinite(bound := self._estimated_bound):
            options["good_enough"] = bound + gap / (1 + gap) * abs(bound)

        def watch(cost: float, bound: float) -> bool:
            self._report(*((cost, bound) if is_whole and self.system.is_exact else ()))
            return cost < np.inf and is_whole and self._seconds_left(has_schedule=True) <= 0

        seconds = share * self._seconds_left()
        gap = gap if is_whole else max(gap / (5 if self.system.is_relaxation else 2), 1e-5)
        found = highs.solve(form, seconds=seconds, gap=gap, watch=watch, **options)
        self.interrupted |= found.interrupted
        return found

    def _raise_bound(self, bound: float) -> None:
        """The programme's bound says nothing of the commitments that it excludes."""
        self._estimated_bound = max(self._estimated_bound, bound)
        if self.system.is_relaxation:
            others = [self._tried[on.tobytes()] for on in self._excluded]
            self.lower_bound = max(self.lower_bound, min([bound, *others]))

    def _is_within_gap(self, cost: float, bound: float) -> bool:
        allowed = max(self.settings.gap, 1e-9) * abs(cost) + 1e-9
        return bool(cost < np.inf and cost - bound <= allowed)

    def _report_and_is_over(self, cost: float) -> bool:
        self._report()
        return self._is_over(cost)

    def _is_over(self, cost: float) -> bool:
        no_time = self._seconds_left(has_schedule=cost < np.inf and self.system.is_relaxation) <= 0
        none_left = self._estimated_bound == np.inf
        is_close = self._is_within_gap(cost, self._estimated_bound)
        return self.interrupted or no_time or none_left or is_close

    def _seconds_left(self, has_schedule: bool = False) -> float:
        return self.clock.seconds_left(has_schedule or self.on is not None)

    def _report(self, cost: float = np.inf, bound: float = -np.inf) -> None:
        if self.settings.progress is not None:
            near = self._near
            if near is not None and near.is_feasible and self.system.is_exact:
                cost = min(cost, near.cost)
            cost = min(cost, self.cost)
            figures = cost, min(max(bound, self.lower_bound), cost)
            known = (float(value) if np.isfinite(value) else None for value in figures)
            self.settings.progress(Progress("commitment", *self.clock.progress_s(), *known))
