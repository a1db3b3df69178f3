"""The verdict of an independent check on a dispatch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kronflow.model.display import Block, Remark
from kronflow.model.errors import ConvergenceError, name_some
from kronflow.model.number_formats import format_number
from kronflow.model.progress import Round
from kronflow.model.types import Floats
from kronflow.model.violation import Violation
from kronflow.model.wording import spelled

KIND_NAMES = {
    "balance": "power balance", "p_min": "minimum output", "p_max": "maximum output",
    "ramp_up": "ramp-up", "ramp_down": "ramp-down", "zone": "prohibited zone",
    "reactive": "reactive power", "branch": "branch flow", "rating": "branch rating",
    "angle": "angle difference", "transfer": "HVDC transfer", "unsupplied": "unsupplied load",
    "outage": "post-outage flow", "outage_voltage": "post-outage voltage",
    "outage_reactive": "post-outage reactive power", "energy_min": "minimum state of charge",
    "energy_max": "maximum state of charge", "energy_end": "final state of charge",
}  # fmt: skip
"""The usual terms for those kinds of `Violation` whose code is not one."""


@dataclass(frozen=True)
class Extremes:
    """Of a network: over its buses and branches, and over all periods or points."""

    min_vm_pu: float
    max_vm_pu: float
    highest_loading_percent: float

    @classmethod
    def over(cls, rows: Floats) -> Extremes:
        """From these three for each of many periods."""
        return cls(float(np.fmin.reduce(rows[:, 0])), *np.fmax.reduce(rows[:, 1:]).tolist())


@dataclass(frozen=True)
class Check:
    """`ok` covers the balance and every enforced limit; `within_limits` covers every limit."""

    balance_error_mw: float
    """Generation less demand and losses."""
    violations: tuple[Violation, ...]
    by: str
    """What did the checking, in words."""
    extremes: Extremes | None = None
    cures: Mapping[str, str] = field(default_factory=dict)
    """By kind of limit that is violated but not enforced: the option that would enforce it."""
    scope: str = ""
    """If the verdict covers less than was asked for: what it does cover, in words."""
    ok: bool = field(init=False)
    within_limits: bool = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "ok", not any(found.enforced for found in self.violations))
        object.__setattr__(self, "within_limits", not self.violations)
        object.__setattr__(self, "cures", {k: spelled(flag) for k, flag in self.cures.items()})

    def figures(self) -> dict[str, float]:
        """The columns that stand for this check in a table of many results."""
        return {
            **(vars(self.extremes) if self.extremes else {}),
            "broken_limits": len(self.violations),
        }

    def require_passed(self, method: str, rounds: Sequence[Round]) -> None:
        """An answer of ours that fails is never returned."""
        if violated := [found for found in self.violations if found.enforced]:
            raise ConvergenceError(
                f"The answer of method {method} failed the check, so it is withheld: "
                f"{name_some(violated, 3)}.",
                elements=[found.element for found in violated if found.element is not None],
                rounds=rounds,
            )

    def blocks(self, most: int = 8) -> list[Block]:
        """The verdict, and the violations. More than `most` are counted by kind."""
        ranked = sorted(self.violations, key=lambda found: not found.enforced)
        if len(ranked) <= most:
            return [self._verdict(), *(self._described([found]) for found in ranked)]
        groups: dict[tuple[str, bool], list[Violation]] = {}
        for found in ranked:
            groups.setdefault((found.kind, found.enforced), []).append(found)
        return [self._verdict(), *map(self._described, groups.values())]

    def _verdict(self) -> Remark:
        error = f"{format_number(self.balance_error_mw, '.2g')} MW"
        how = f"({self.by}): balance error {error}"
        details = f"Independent check: {self.by}. The balance error is {error}."
        if not self.ok:
            return Remark(f"Check FAILED {how}", "error")
        passed = f"Check passed only for {self.scope}" if self.scope else "Check passed"
        if not (count := len(self.violations)):
            if self.scope:
                return Remark(f"{passed}.\n{details}", "caution")
            return Remark(f"Check passed {how}", "good")
        words = f"{count:,} limits are violated" if count > 1 else "1 limit is violated"
        if cured := sum(found.kind in self.cures for found in self.violations):
            which = f"{cured:,} of them" if cured < count else "them" if count > 1 else "it"
            words += f"; {' with '.join(dict.fromkeys(self.cures.values()))} would enforce {which}"
        return Remark(f"{passed}{';' if self.scope else ', but'} {words}.\n{details}", "caution")

    def _described(self, alike: Sequence[Violation]) -> Remark:
        # Branches have limits in different units, so they are ranked by their share.
        worst = max(alike, key=lambda v: v.excess / (v.limit if v.kind == "branch" else 1))
        words = str(worst)
        if len(alike) > 1:
            curable = worst.kind in self.cures and not worst.enforced
            cure = f" ({self.cures[worst.kind]} enforces those limits)" if curable else ""
            kind = KIND_NAMES.get(worst.kind, worst.kind.replace("_", " "))
            where = "that" if worst.period is None else "in"
            words = (
                f"there are {len(alike):,} {kind} violations{cure}. The worst is {where} {worst}"
            )
        return Remark(words, "violated" if worst.enforced else "warning")
