"""Which outages cannot be secured, and must be dropped so that the rest can be."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from kronflow.grid.contingency.events import Outage
from kronflow.model.types import Complexes, Floats
from kronflow.network.secure.limits import EmergencyLimits, Limit
from kronflow.network.secure.step import SecureStep

TOLERANCE = 1e-6
"""On the ratio of a quantity to its limit."""
_SHARE_OF_WORST = 0.3
"""Outages are dropped together if each fails by at least this share of what the worst does."""
_TRIES_WITHOUT_FLOW = 3
_MOST_STALLED_ITERATIONS = 12


@dataclass(frozen=True, eq=False)
class OutageState:
    """The network after an outage; only an estimate unless it is `solved`."""

    v: Complexes
    solved: bool
    ratios: Floats
    """By emergency limit: the quantity over its limit."""

    @property
    def is_secure(self) -> bool:
        return self.solved and bool(self.ratios.max(initial=0.0) <= 1 + TOLERANCE)


@dataclass(frozen=True, eq=False)
class Failure:
    """An unsecurable outage, at the dispatch that came closest to securing it with the others."""

    outage: Outage
    limit: Limit | None
    excess: float
    """Its worst violation, in MVA or in pu of voltage. None and NaN if it has no power flow."""


class FailureTracker:
    """Follows the outages from iteration to iteration."""

    def __init__(self, limits: EmergencyLimits) -> None:
        self.limits = limits
        self.failures: dict[Outage, Failure] = {}
        self.violated: dict[Outage, int] = {}
        """The outages that the last step left violated, each with its worst constraint."""
        self._without_flow: Counter[Outage] = Counter()
        self._stalled: Counter[Outage] = Counter()
        self._closest: dict[Outage, tuple[float, Failure]] = {}
        self._retried: set[Outage] = set()

    def update(
        self, step: SecureStep, errors: Floats, states: dict[Outage, OutageState]
    ) -> list[Outage]:
        """The new failures. `errors` are by constraint: the true value less the step's."""
        failed = self._infeasible(step, errors, states) or self._stalling(step, states)
        self._without_flow.update(outage for outage, state in states.items() if not state.solved)
        for outage, state in states.items():
            if not state.solved and self._without_flow[outage] >= _TRIES_WITHOUT_FLOW:
                closest = self._closest.get(outage)
                failed.append(closest[1] if closest else Failure(outage, None, np.nan))
        self.failures |= {failure.outage: failure for failure in failed}
        return [failure.outage for failure in failed]

    def restore(self, outage: Outage, state: OutageState) -> bool:
        """Take back a failure that is secure after all, or (once) one that now has a flow."""
        has_new_flow = self.failures[outage].limit is None and outage not in self._retried
        if not (has_new_flow or state.is_secure):
            return False
        del self.failures[outage], self._without_flow[outage], self._stalled[outage]
        self._retried.add(outage)
        return True

    def _infeasible(
        self, step: SecureStep, errors: Floats, states: dict[Outage, OutageState]
    ) -> list[Failure]:
        """The worst outages of those violated twice in a row. The rest may fail only with them."""
        shares = step.violations / np.array([c.limit_pu for c in step.constraints])
        over = [k for k in np.argsort(shares).tolist() if shares[k] > TOLERANCE / 2]
        before, self.violated = self.violated, {step.constraints[k].key.outage: k for k in over}
        return [
            self._failure(outage, states[outage])
            for outage, k in self.violated.items()
            if outage in before
            and states[outage].solved
            and shares[k] >= _SHARE_OF_WORST * shares.max()
            and abs(errors[k]) < 0.3 * step.violations[k]
        ]

    def _stalling(self, step: SecureStep, states: dict[Outage, OutageState]) -> list[Failure]:
        """One whose violation does not fall, though every step predicts that it will end."""
        for outage in dict.fromkeys(step.constraints[k].key.outage for k in step.binding):
            state, closest = states[outage], self._closest.get(outage)
            if state.solved and (excess := float(state.ratios.max()) - 1) > 1e3 * TOLERANCE:
                if closest and excess > closest[0] / 2:
                    self._stalled[outage] += 1 if self.violated else 2
                if not closest or excess < closest[0]:
                    self._closest[outage] = excess, self._failure(outage, state)
            elif state.solved:
                self._closest.pop(outage, None)
                self._stalled[outage] = max(self._stalled[outage] - 1, 0)
        stalled = [o for o in states if self._stalled[o] >= _MOST_STALLED_ITERATIONS]
        if not (stalled := [outage for outage in stalled if outage in self._closest]):
            return []
        return [self._closest[max(stalled, key=lambda o: states[o].ratios.max())][1]]

    def _failure(self, outage: Outage, state: OutageState) -> Failure:
        worst = int(state.ratios.argmax())
        limit, excess = (
            self.limits.limit(worst),
            (state.ratios[worst] - 1) * self.limits.size(worst),
        )
        share = 1.0 if limit.side else outage.share_left(limit.element)
        return Failure(outage, limit, float(share * excess))
