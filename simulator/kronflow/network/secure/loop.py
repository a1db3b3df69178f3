"""Preventive security-constrained OPF (SCOPF), by constraint generation.

Each iteration screens the outages, adds a contingency constraint for each limit that they violate,
linearises anew those that matter, and solves the base case's OPF with them. It has converged when
no outage violates a limit and the cost no longer changes.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from kronflow.grid.contingency.after import BaseCase, OutageModel
from kronflow.grid.contingency.events import Outage
from kronflow.grid.contingency.screen import screen
from kronflow.grid.linear import SingularError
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
from kronflow.network.secure.constraints import Constraint, Key, Linearisation
from kronflow.network.secure.equations import SecureEquations
from kronflow.network.secure.failures import TOLERANCE, Failure, FailureTracker, OutageState
from kronflow.network.secure.limits import EmergencyLimits, Limit
from kronflow.network.secure.step import SecureStep, base_step, secure_step

_MOST_ITERATIONS = 100
_COST_TOLERANCE = 1e-7
_WATCHED_RATIO, _NEAR_RATIO = 0.9, 0.98
"""From the first, an outage is screened in every iteration; from the second, a constraint of it
is linearised anew."""
_NEW_PER_LIMIT, _MANY_FAILURES = 3, 8
_TIE_DECIMALS = 5
"""Distant outages load a branch alike. Their order must not be left to rounding error."""
_STEP_METRIC = np.array([1.0, 10.0])
"""What the squares of a radian and of a pu count for in the length of a step."""

States = dict[Outage, OutageState]


@dataclass(frozen=True, eq=False)
class SecureSolution:
    solution: OpfSolution
    intact_cost: float
    savings: dict[tuple[Outage, Limit], float]
    """By binding constraint. For a branch, its shadow price times its limit; for a voltage, its
    shadow price per pu."""
    failures: list[Failure]


def solve_secure(
    network: Network,
    fleet: Fleet,
    settings: Settings,
    outages: Sequence[Outage],
    limits_percent: Floats,
    vm_range_pu: tuple[float, float] | None = None,
    *,
    fixed_set_points: bool,
    model: OutageModel | None = None,
) -> SecureSolution:
    """Unchecked, and secure against these outages, but for splits and its `failures`."""
    problem = Statement(network, fleet, fixed_set_points=fixed_set_points)
    if (step := base_step(problem)) is None:
        solve_opf(network, fleet, settings, fixed_set_points=fixed_set_points)  # It says why.
        raise _not_converged(())
    model = model or OutageModel(network, fleet)
    base_mva = problem.layout.base_mva
    limits = EmergencyLimits(network, model.monitored, limits_percent, vm_range_pu, base_mva)
    return _ConstraintGeneration(problem, settings, model, limits, step).run(outages)


class _ConstraintGeneration:
    def __init__(
        self,
        problem: Statement,
        settings: Settings,
        model: OutageModel,
        limits: EmergencyLimits,
        step: SecureStep,
    ) -> None:
        self.problem, self.settings, self.model, self.limits = problem, settings, model, limits
        self.network, self.base_mva = problem.network, problem.layout.base_mva
        self.constraints: dict[Key, Constraint] = {}
        self.tracker = FailureTracker(limits)
        self.is_corrected, self.damping, self.moves = False, 0.0, [0 * step.states]
        self.price = price_scale(problem.fleet, step.solution.p_mw)
        self.history: list[Round] = []
        self._accept(step)

    def run(self, outages: Sequence[Outage]) -> SecureSolution:
        watched = outages = [outage for outage in outages if not self.base.is_split(outage)]
        while True:
            states = self._screen(watched)
            errors = self._errors(states)
            relieved = self._drop(self.tracker.update(self.step, errors, states), states)
            if not relieved and self._is_steady(errors) and _all_secure(states):
                seen = set(watched)
                states |= self._screen([outage for outage in outages if outage not in seen])
                states |= self._restored()
                if _all_secure(states):
                    return self._answer()
            if len(self.history) >= (self.settings.max_rounds or _MOST_ITERATIONS):
                raise _not_converged(self.history)
            # A long step may bring any outage near a limit.
            watched = outages if relieved or len(self.history) == 1 else list(states)
            correction = self._linearise(states)
            self._damp(errors, restart=relieved)
            # Multipliers that the dropped outages drove up say nothing of the next ones.
            self._solve(0 * correction if relieved else correction)

    def _accept(self, step: SecureStep) -> None:
        self.step, solution, network = step, step.solution, self.network
        at_set_points, fleet = network.at_set_points(solution.point), self.problem.fleet
        self.base = BaseCase(at_set_points, fleet, solution.p_mw, solution.v, self.model)
        cost = fleet.cost(solution.p_mw) + float(solution.other_cost)
        price = float(solution.node_prices[network.unit_node[network.slack_units[0]]].real)
        loss_mw = float(solution.p_mw.sum()) - network.demand_at(solution.v)
        self.history.append(Round(price, cost, loss_mw, 0.0, p_mw=solution.p_mw))
        if report := self.settings.progress:
            report(Progress("securing against outages", len(self.history), cost=cost))

    def _drop(self, failed: list[Outage], states: States) -> bool:
        """Whether a constraint of any of these was binding."""
        for outage in failed:
            del states[outage]
        self.constraints = {key: c for key, c in self.constraints.items() if key.outage in states}
        return any(self.step.constraints[k].key.outage not in states for k in self.step.binding)

    def _solve(self, correction: Floats) -> None:
        problem, constraints, origin = self.problem, [*self.constraints.values()], self.step.states
        self.is_corrected = bool(constraints and (correction.any() or self.damping))
        if constraints:
            curvature = np.broadcast_to(self.damping / self.price * _STEP_METRIC, origin.shape)
            equations = SecureEquations(
                problem.equations, constraints, origin, correction / self.price, curvature
            )
            expects_violations = bool(self.tracker.violated) or not self.step.constraints
            step = secure_step(problem, equations, self.price, expects_violations)
        else:
            step = base_step(problem)
        if step is None:
            raise _not_converged(self.history)
        self.moves = [self.moves[-1], step.states - origin]
        self._accept(step)

    def _damp(self, errors: Floats, restart: bool) -> None:
        """Near voltage collapse, the constraints lack some curvature, and the steps oscillate.

        The last step's errors, at their multipliers, then tell how much curvature is missing.
        """
        before, move = self.moves[0], self.moves[-1]
        size, size_before = (float(np.vdot(m * _STEP_METRIC, m)) for m in (move, before))
        oscillates = np.vdot(move * _STEP_METRIC, before) < -0.5 * np.sqrt(size * size_before)
        if restart:
            self.damping, self.moves = 0.0, [0 * move]
        elif oscillates and size > 0.25 * size_before:
            missing = float(self.step.multipliers @ np.abs(errors)) / size
            self.damping = max(3 * self.damping, missing)
        else:
            self.damping /= 3

    def _solved(self, outages: Sequence[Outage]) -> Iterator[tuple[Outage, OutageState | None]]:
        for flows in screen(self.base, outages):
            ratios = self.limits.ratios(flows.v, flows.loading_percent)
            for k, case in enumerate(flows.cases):
                state = OutageState(flows.v[:, k].copy(), True, ratios[:, k].copy())
                yield case.outage, state if flows.solved[k] else None

    def _restored(self) -> States:
        return {
            outage: state
            for outage, state in self._solved(list(self.tracker.failures))
            if state and self.tracker.restore(outage, state)
        }

    def _screen(self, outages: Sequence[Outage]) -> States:
        """Those that come near a limit, or have a constraint already."""
        states, constrained = {}, {key.outage for key in self.constraints}
        for outage, state in self._solved([o for o in outages if o not in self.tracker.failures]):
            if state is None:
                states[outage] = self._estimate(outage)
            elif outage in constrained or state.ratios.max(initial=0.0) > _WATCHED_RATIO:
                states[outage] = state
        return states

    def _estimate(self, outage: Outage) -> OutageState:
        """Relieving what one Newton step violates may give the outage a power flow."""
        after, monitored = self.base.after(outage), self.model.monitored
        v, loadings = np.nan * self.base.v, np.zeros(len(self.network.branches))
        with suppress(SingularError):
            moved = after.equations.newton_step(self.base.v, after.equations.mismatch(self.base.v))
            v = np.where(after.energised, moved, np.nan)
        with np.errstate(invalid="ignore"):
            np.fmax.at(loadings, monitored.branch, np.abs(monitored.flows_percent(v)))
        loadings[list(outage.opened)] = 0.0
        return OutageState(v, False, self.limits.ratios(v[:, None], loadings[:, None])[:, 0])

    def _errors(self, states: States) -> Floats:
        """By constraint of the last step: the true value less the model's; 0 unless it binds."""
        errors = np.zeros(len(self.step.constraints))
        for k in self.step.binding:
            outage, limit, end = self.step.constraints[k].key
            mva = abs(self.limits.constrained_mva(limit, end, states[outage].v))
            errors[k] = mva / self.base_mva - self.step.values[k]
        return np.nan_to_num(errors)

    def _is_steady(self, errors: Floats) -> bool:
        if not self.step.multipliers.any() and not self.is_corrected:
            return True
        cost, before = self.history[-1].cost, self.history[-2].cost
        size = max(abs(cost), 1e-3 * self.price * self.problem.layout.size_mva)
        cost_of_errors = self.base_mva * float(self.step.multipliers @ np.abs(errors))
        return max(abs(cost - before) / 10, cost_of_errors) <= _COST_TOLERANCE * size

    def _linearise(self, states: States) -> Floats:
        """Make the constraints that matter anew. Returns the gradient that they omit, at their
        last multipliers.
        """
        step = self.step
        multipliers = {c.key: m for c, m in zip(step.constraints, step.multipliers, strict=True)}
        wanted: dict[Outage, list[Key]] = defaultdict(list)
        for key in self.constraints:
            if multipliers[key] > 0 or states[key.outage].ratios[key.limit] > _NEAR_RATIO:
                wanted[key.outage].append(key)
        for key in self._newly_violated(states):
            wanted[key.outage].append(key)
        linearisation = Linearisation(
            self.problem.layout, self.limits, self.base, step.states, step.solution.dc_mvar
        )
        correction = np.zeros(step.states.shape)
        for outage, keys in wanted.items():
            state = states[outage]
            for constraint in linearisation.constraints(keys, state.v, state.solved):
                self.constraints[constraint.key] = constraint
                correction += multipliers.get(constraint.key, 0.0) * constraint.omitted_gradient
        return correction

    def _newly_violated(self, states: States) -> list[Key]:
        """For each violated limit, its worst few outages: securing those mostly secures the rest.

        A controlled voltage is the same after every outage, so one constraint is enough. A limit
        that has made many outages fail takes more at once, as it may make hundreds fail.
        """
        if not states:
            return []
        outages = sorted(states, key=lambda outage: (outage.kind, outage.position, outage.opened))
        ratios = np.array([states[outage].ratios for outage in outages])
        failed = Counter(failure.limit for failure in self.tracker.failures.values())
        new: list[Key] = []
        for limit in np.flatnonzero(ratios.max(axis=0) > 1 + TOLERANCE).tolist():
            which = self.limits.limit(limit)
            usual = 1 if which.side and self.base.controlled[which.element] else _NEW_PER_LIMIT
            enough = len(new) + max(usual, 2 * (failed[which] - _MANY_FAILURES))
            for k in np.argsort(-ratios[:, limit].round(_TIE_DECIMALS), kind="stable"):
                if len(new) == enough or ratios[k, limit] <= _NEAR_RATIO:
                    break
                key = Key(outages[k], limit, self.limits.worst_end(limit, states[outages[k]].v))
                if key not in self.constraints:
                    new.append(key)
        return new

    def _answer(self) -> SecureSolution:
        savings: dict[tuple[Outage, Limit], float] = defaultdict(float)
        for k in self.step.binding:
            constraint = self.step.constraints[k]
            limit = self.limits.limit(constraint.key.limit)
            saving = float(self.step.multipliers[k] * constraint.limit_pu * self.base_mva)
            savings[constraint.key.outage, limit] += saving / (
                self.limits.span_pu if limit.side else 1.0
            )
        solution = replace(self.step.solution, rounds=tuple(self.history))
        failures = [*self.tracker.failures.values()]
        return SecureSolution(solution, self.history[0].cost, dict(savings), failures)


def _all_secure(states: States) -> bool:
    return all(state.is_secure for state in states.values())


def _not_converged(history: Sequence[Round]) -> ConvergenceError:
    return ConvergenceError(
        f"The search for a secure dispatch did not converge in {len(history)} iterations. That "
        "does not show that there is none. Secure fewer outages, or raise --emergency or "
        "--max-rounds.",
        diagnosis=Diagnosis("not_settled"),
        rounds=history,
    )
