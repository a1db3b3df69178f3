"""The verdict of an independent check on a dispatch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from kronflow.model.display import Block, Remark
from kronflow.model.errors import ConvergenceError, name_some
from kronflow.model.progress import Round
from kronflow.model.violation import Violation


@dataclass(frozen=True)
class Check:
    """`ok` covers the balance and every enforced limit. Other broken limits are only listed."""

    balance_error_mw: float
    """Generation less demand and losses."""
    violations: tuple[Violation, ...]
    by: str
    """What did the checking, in words."""
    ok: bool = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "ok", not any(found.enforced for found in self.violations))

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
        verdict = "passed" if self.ok else "FAILED"
        headline = f"Check {verdict} ({self.by}): balance error {self.balance_error_mw:.2g} MW"
        ranked = sorted(self.violations, key=lambda found: not found.enforced)
        blocks: list[Block] = [Remark(headline, "good" if self.ok else "error")]
        blocks += [Remark(str(v), "broken" if v.enforced else "warning") for v in ranked[:most]]
        if len(ranked) > most:
            blocks.append(Remark(f"{len(ranked) - most} more are in check.violations", "warning"))
        return blocks
