"""The verdict of an independent check on a dispatch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kronflow.model.display import Block, Remark, Tone
from kronflow.model.errors import ConvergenceError, name_some
from kronflow.model.progress import Round
from kronflow.model.types import Floats
from kronflow.model.violation import Violation
from kronflow.model.wording import spelled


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
    cure: str = ""
    """The option that would hold the limits that are broken without being enforced."""
    ok: bool = field(init=False)
    within_limits: bool = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "ok", not any(found.enforced for found in self.violations))
        object.__setattr__(self, "within_limits", not self.violations)
        object.__setattr__(self, "cure", spelled(self.cure))

    def figures(self) -> dict[str, float]:
        """The columns that stand for this check in a table of many results."""
        return {
            **(vars(self.extremes) if self.extremes else {}),
            "broken_limits": len(self.violations),
        }

    def require_passed(self, method: str, rounds: Sequence[Round]) -> None:
        """An answer of ours that fails is never returned."""
        if broken := [found for found in self.violations if found.enforced]:
            raise ConvergenceError(
                f"The answer of method {method} failed the check, so it is withheld: "
                f"{name_some(broken, 3)}.",
                elements=[found.element for found in broken if found.element is not None],
                rounds=rounds,
            )

    def blocks(self, most: int = 12) -> list[Block]:
        count, verdict = len(self.violations), "passed" if self.ok else "FAILED"
        headline = f"Check {verdict} ({self.by}): balance error {self.balance_error_mw:.2g} MW"
        tone: Tone = "good" if self.ok else "error"
        if self.ok and count:
            limits = f"{count:,} limits are broken" if count > 1 else "1 limit is broken"
            cure = f"; {self.cure} holds {'them' if count > 1 else 'it'}" if self.cure else ""
            headline, tone = f"{headline}, but {limits}{cure}", "caution"
        ranked = sorted(self.violations, key=lambda found: not found.enforced)
        blocks: list[Block] = [Remark(headline, tone)]
        blocks += [Remark(str(v), "broken" if v.enforced else "warning") for v in ranked[:most]]
        if len(ranked) > most:
            blocks.append(Remark(f"{len(ranked) - most} more are in check.violations", "warning"))
        return blocks
