"""Which outages to give up, so that the rest can be secured."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from kronflow.grid.contingency.events import Outage
from kronflow.model.types import Complexes, Floats
from kronflow.network.secure.step import SecureStep

TOLERANCE = 1e-6
"""Of a limit."""
_WITH_THE_WORST = 0.3
"""Outages go together if each fails by at least this share of what the worst does."""
_TRIES_WITHOUT_FLOW = 3
_PATIENCE = 12


@dataclass(frozen=True, eq=False)
class After:
    """An island after an outage; only an estimate unless it is `solved`."""

    v: Complexes
    solved: bool
    shares: Floats
    """By branch: the flow over its limit."""

    @property
    def holds(self) -> bool:
        return self.solved and bool(self.shares.max() <= 1 + TOLERANCE)


@dataclass(frozen=True, eq=False)
class Failure:
    """An outage in the way, at the dispatch that came closest to securing it with the others."""

    outage: Outage
    branch: int | None
    overload_mva: float
    """Of its worst branch. None and NaN if the outage has no power flow."""


class Triage:
    """Follows the outages from round to round."""

    def __init__(self, limits_mva: Floats) -> None:
        self.limits_mva = limits_mva
        self.failures: dict[Outage, Failure] = {}
        self.gave_way: dict[Outage, int] = {}
        """Those that the last step left overloaded, each with its worst pair."""
        self._without_flow: Counter[Outage] = Counter()
        self._stalled: Counter[Outage] = Counter()
        self._closest: dict[Outage, Failure] = {}
        self._retried: set[Outage] = set()

    def judge(self, step: SecureStep, errors: Floats, after: dict[Outage, After]) -> list[Outage]:
        """The new failures. `errors` are by pair: the true flow less the step's."""
        failed = self._beyond_reach(step, errors, after)
        failed = failed or self._stubborn(step, after)
        self._without_flow.update(outage for outage, state in after.items() if not state.solved)
        for outage, state in after.items():
            if not state.solved and self._without_flow[outage] >= _TRIES_WITHOUT_FLOW:
                failed.append(self._closest.get(outage) or Failure(outage, None, np.nan))
        self.failures |= {failure.outage: failure for failure in failed}
        return [failure.outage for failure in failed]

    def take_back(self, outage: Outage, state: After) -> bool:
        """A failure that holds after all comes back; and once, one that has found a flow."""
        anew = self.failures[outage].branch is None and outage not in self._retried
        if not (anew or state.holds):
            return False
        del self.failures[outage], self._without_flow[outage], self._stalled[outage]
        self._retried.add(outage)
        return True

    def _beyond_reach(
        self, step: SecureStep, errors: Floats, after: dict[Outage, After]
    ) -> list[Failure]:
        """Those that surely fail, by most. The others may be failing only for their sake."""
        shares = step.overloads / np.array([pair.limit for pair in step.pairs])
        over = [k for k in np.argsort(shares).tolist() if shares[k] > TOLERANCE / 2]
        before, self.gave_way = self.gave_way, {step.pairs[k].outage: k for k in over}
        return [
            self._failure(outage, after[outage])
            for outage, k in self.gave_way.items()
            if outage in before
            and after[outage].solved
            and shares[k] >= _WITH_THE_WORST * shares.max()
            and abs(errors[k]) < 0.3 * step.overloads[k]
        ]

    def _stubborn(self, step: SecureStep, after: dict[Outage, After]) -> list[Failure]:
        """One whose overload does not fall, though every step promises to end it."""
        for outage in dict.fromkeys(step.pairs[k].outage for k in step.priced):
            state, closest = after[outage], self._closest.get(outage)
            if state.solved and state.shares.max() > 1 + 1e3 * TOLERANCE:
                now = self._failure(outage, state)
                if closest and now.overload_mva > closest.overload_mva / 2:
                    self._stalled[outage] += 1 if self.gave_way else 2
                if not closest or now.overload_mva < closest.overload_mva:
                    self._closest[outage] = now
            elif state.solved:
                self._closest.pop(outage, None)
                self._stalled[outage] = max(self._stalled[outage] - 1, 0)
        stuck = [o for o in after if self._stalled[o] >= _PATIENCE and o in self._closest]
        return [self._closest[max(stuck, key=lambda o: after[o].shares.max())]] if stuck else []

    def _failure(self, outage: Outage, state: After) -> Failure:
        branch = int(state.shares.argmax())
        return Failure(outage, branch, float((state.shares[branch] - 1) * self.limits_mva[branch]))
