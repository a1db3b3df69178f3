"""Screen, take in the limits that outages break, solve, and repeat until none is broken."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kronflow.grid.contingency.after import HeldDispatch
from kronflow.grid.contingency.events import Outage
from kronflow.grid.contingency.screen import Meters, screen
from kronflow.grid.network import Network
from kronflow.model.errors import ConvergenceError, Diagnosis
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.progress import Progress, Round
from kronflow.model.types import Floats
from kronflow.network.newton import price_scale
from kronflow.network.opf.problem import Statement
from kronflow.network.opf.solution import OpfSolution
from kronflow.network.opf.solve import solve_opf
from kronflow.network.secure.equations import SecureEquations
from kronflow.network.secure.failures import TOLERANCE, After, Failure, Triage
from kronflow.network.secure.pairs import Pair, PairMaker
from kronflow.network.secure.step import SecureStep, intact_step, secure_step

_MOST_ROUNDS = 100
_COST_TOLERANCE = 1e-7
_WATCHED, _NEAR = 0.9, 0.98
"""Shares of a limit: from which an outage is screened in every round, and a pair is renewed."""
_NEW_PER_BRANCH = 3
_METRIC = np.array([1.0, 10.0])
"""What the squares of a radian and of a pu count for in the length of a step."""


@dataclass(frozen=True, eq=False)
class SecureSolution:
    solution: OpfSolution
    intact_cost: float
    worth: dict[tuple[Outage, int], float]
    """By binding outage and branch: what easing the limit by a share would save, per that share."""
    failures: list[Failure]


def solve_secure(
    network: Network,
    fleet: Fleet,
    settings: Settings,
    outages: Sequence[Outage],
    limits_percent: Floats,
    *,
    fixed_set_points: bool,
) -> SecureSolution:
    """Unchecked, and secure against all these branch outages but its `failures`."""
    problem = Statement(network, fleet, fixed_set_points=fixed_set_points)
    if (step := intact_step(problem)) is None:
        solve_opf(network, fleet, settings, fixed_set_points=fixed_set_points)  # It says why.
        raise _unsettled(())
    return _Securing(problem, settings, outages, limits_percent, step).run()


class _Securing:
    def __init__(
        self,
        problem: Statement,
        settings: Settings,
        outages: Sequence[Outage],
        limits_percent: Floats,
        step: SecureStep,
    ) -> None:
        self.problem, self.settings, self.step = problem, settings, step
        self.network, self.base = problem.network, problem.layout.base_mva
        self.limits_percent = np.nan_to_num(limits_percent, nan=np.inf)
        self.meters = [Meters.of(self.network, k) for k in range(len(self.network.islands))]
        self.outages = [outage for outage in outages if outage.cut_off is None]
        self.pairs: dict[tuple[Outage, int], Pair] = {}
        self.triage = Triage(self.limits_percent * self.network.branches.full_mva / 100)
        self.pulled, self.damping, self.moves = False, 0.0, [0 * step.states]
        self.price = price_scale(problem.fleet, step.solution.p_mw)
        self.rounds: list[Round] = []

    def run(self) -> SecureSolution:
        watched = self.outages
        while len(self.rounds) < (self.settings.max_rounds or _MOST_ROUNDS):
            self._record()
            after = self._screen(watched)
            errors = self._errors(after)
            relieved = self._drop(self.triage.judge(self.step, errors, after), after)
            if not relieved and self._is_steady(errors) and _all_hold(after):
                seen = set(watched)
                after |= self._screen([outage for outage in self.outages if outage not in seen])
                after |= self._reconsider()
                if _all_hold(after):
                    return self._answer()
            # A long step may bring any outage near a limit.
            watched = self.outages if relieved or len(self.rounds) == 1 else list(after)
            pull = self._renew(after)
            self._damp(errors, restart=relieved)
            # Prices that the dropped outages drove up say nothing of the next ones.
            self._solve(0 * pull if relieved else pull)
        raise _unsettled(self.rounds)

    def _drop(self, failed: list[Outage], after: dict[Outage, After]) -> bool:
        """Whether any of these had a price."""
        for outage in failed:
            del after[outage]
        self.pairs = {key: pair for key, pair in self.pairs.items() if key[0] in after}
        return any(self.step.pairs[k].outage not in after for k in self.step.priced)

    def _solve(self, pull: Floats) -> None:
        problem, pairs, states = self.problem, list(self.pairs.values()), self.step.states
        self.pulled = bool(pairs and (pull.any() or self.damping))
        if pairs:
            stiffness = np.broadcast_to(self.damping / self.price * _METRIC, states.shape)
            equations = SecureEquations(
                problem.equations, pairs, states, pull / self.price, stiffness
            )
            strained = bool(self.triage.gave_way) or not self.step.pairs
            step = secure_step(problem, equations, self.price, strained)
        else:
            step = intact_step(problem)
        if step is None:
            raise _unsettled(self.rounds)
        self.step, self.moves = step, [self.moves[-1], step.states - states]

    def _damp(self, errors: Floats, restart: bool) -> None:
        """Near voltage collapse, flows curve more than the pairs know, and the steps swing.

        The last step's priced error then tells how much curvature is missing.
        """
        before, move = self.moves[0], self.moves[-1]
        size, size_before = (float(np.vdot(m * _METRIC, m)) for m in (move, before))
        swings = np.vdot(move * _METRIC, before) < -0.5 * np.sqrt(size * size_before)
        if restart:
            self.damping, self.moves = 0.0, [0 * move]
        elif swings and size > 0.25 * size_before:
            self.damping = max(3 * self.damping, float(self.step.prices @ np.abs(errors)) / size)
        else:
            self.damping /= 3

    def _reconsider(self) -> dict[Outage, After]:
        back = {}
        for flows in screen(self._held(), list(self.triage.failures)):
            shares = flows.loading_percent / self.limits_percent[:, None]
            for k in np.flatnonzero(flows.solved).tolist():
                state = After(flows.v[:, k].copy(), True, shares[:, k].copy())
                if self.triage.take_back(flows.outages[k], state):
                    back[flows.outages[k]] = state
        return back

    def _held(self) -> HeldDispatch:
        solution = self.step.solution
        return HeldDispatch(self.network, self.problem.fleet, solution.p_mw, solution.v)

    def _record(self) -> None:
        solution, network = self.step.solution, self.network
        cost = self.problem.fleet.cost(solution.p_mw) + float(solution.other_cost)
        price = float(solution.node_prices[network.unit_node[network.slack_units[0]]].real)
        loss_mw = float(solution.p_mw.sum()) - network.demand_at(solution.v)
        self.rounds.append(Round(price, cost, loss_mw, 0.0, p_mw=solution.p_mw))
        self.makers = [
            PairMaker(self.problem.layout, number, meters, self.step.states)
            for number, meters in enumerate(self.meters)
        ]
        if self.settings.progress:
            self.settings.progress(
                Progress("securing against outages", len(self.rounds), cost=cost)
            )

    def _screen(self, outages: Sequence[Outage]) -> dict[Outage, After]:
        """Those that come near a limit, or have a pair in the model."""
        found, modelled = {}, {outage for outage, _ in self.pairs}
        for flows in screen(self._held(), [o for o in outages if o not in self.triage.failures]):
            shares = flows.loading_percent / self.limits_percent[:, None]
            near = shares.max(axis=0) > _WATCHED
            for k, outage in enumerate(flows.outages):
                if not flows.solved[k]:
                    found[outage] = self._estimate(outage)
                elif near[k] or outage in modelled:
                    found[outage] = After(flows.v[:, k].copy(), True, shares[:, k].copy())
        return found

    def _estimate(self, outage: Outage) -> After:
        """Relieving the branches that a first step overloads may give the outage a power flow."""
        meters, shares = self.meters[outage.island], np.zeros(len(self.limits_percent))
        v = self.makers[outage.island].estimate(outage)
        np.maximum.at(shares, meters.branch, np.abs(meters.readings(v)))
        shares[list(outage.branches)] = 0.0
        return After(v, False, shares / self.limits_percent)

    def _errors(self, after: dict[Outage, After]) -> Floats:
        """By pair of the last step: the true flow less the model's. 0 where it had no price."""
        errors = np.zeros(len(self.step.pairs))
        for k in self.step.priced:
            pair = self.step.pairs[k]
            meters, meter = self.meters[pair.outage.island], np.array([pair.meter])
            mva = (
                np.abs(meters.readings(after[pair.outage].v, meter)) * meters.mva_per_percent[meter]
            )
            errors[k] = mva[0] / self.base - self.step.flows[k]
        return errors

    def _is_steady(self, errors: Floats) -> bool:
        if not self.step.prices.any() and not self.pulled:
            return True
        cost, before = self.rounds[-1].cost, self.rounds[-2].cost
        size = max(abs(cost), 1e-3 * self.price * self.problem.layout.size_mva)
        drift = max(abs(cost - before) / 10, self.base * float(self.step.prices @ np.abs(errors)))
        return drift <= _COST_TOLERANCE * size

    def _renew(self, after: dict[Outage, After]) -> Floats:
        """Make pairs anew where they matter. Returns what they leave out, at their last prices."""
        prices = {
            (p.outage, p.meter): x for p, x in zip(self.step.pairs, self.step.prices, strict=True)
        }
        wanted: dict[Outage, set[int]] = defaultdict(set)
        for (outage, meter), pair in self.pairs.items():
            if prices[outage, meter] > 0 or after[outage].shares[pair.branch] > _NEAR:
                wanted[outage].add(meter)
        for outage, meter in self._newly_broken(after):
            wanted[outage].add(meter)
        pull = np.zeros(self.step.states.shape)
        for outage, meters in wanted.items():
            state, chosen = after[outage], np.array(sorted(meters))
            maker = self.makers[outage.island]
            for pair in maker.pairs(outage, state.v, state.solved, chosen, self.limits_percent):
                self.pairs[outage, pair.meter] = pair
                pull += prices.get((outage, pair.meter), 0.0) * pair.far
        return pull

    def _newly_broken(self, after: dict[Outage, After]) -> list[tuple[Outage, int]]:
        """For each branch, its worst few outages: relieving those mostly relieves the rest."""
        broken = (
            np.max([state.shares for state in after.values()], axis=0, initial=0) > 1 + TOLERANCE
        )
        found = [
            (-state.shares[branch], order, branch, outage)
            for order, (outage, state) in enumerate(after.items())
            for branch in np.flatnonzero(broken & (state.shares > _NEAR)).tolist()
        ]
        taken: Counter[int] = Counter()
        new = []
        for _, _, branch, outage in sorted(found):
            if taken[branch] < _NEW_PER_BRANCH:
                meters = self.meters[outage.island]
                ends = np.arange(*np.searchsorted(meters.branch, [branch, branch + 1]))
                meter = int(ends[np.abs(meters.readings(after[outage].v, ends)).argmax()])
                if (outage, meter) not in self.pairs:
                    taken[branch] += 1
                    new.append((outage, meter))
        return new

    def _answer(self) -> SecureSolution:
        worth: dict[tuple[Outage, int], float] = defaultdict(float)
        for pair, price in zip(self.step.pairs, self.step.prices, strict=True):
            if price > 0:
                worth[pair.outage, pair.branch] += float(price * pair.limit * self.base)
        solution = replace(self.step.solution, rounds=tuple(self.rounds))
        return SecureSolution(
            solution, self.rounds[0].cost, dict(worth), [*self.triage.failures.values()]
        )


def _all_hold(after: dict[Outage, After]) -> bool:
    return all(state.holds for state in after.values())


def _unsettled(rounds: Sequence[Round]) -> ConvergenceError:
    return ConvergenceError(
        f"The search for a secure dispatch did not settle in {len(rounds)} rounds. That "
        "does not show that there is none. Secure fewer outages, or raise --emergency or "
        "--max-rounds.",
        diagnosis=Diagnosis("not_settled"),
        rounds=rounds,
    )
