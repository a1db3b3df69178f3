"""The iterations of a method, and the progress of a long run."""

from dataclasses import dataclass, field, fields
from typing import Any


@dataclass(frozen=True)
class Progress:
    """Where a long run stands. `total` is None when the end is not known."""

    task: str
    done: float
    total: float | None = None
    cost: float | None = None
    lower_bound: float | None = None


@dataclass(frozen=True)
class Round:
    """One iteration of a method. The mismatch is generation less demand and loss."""

    system_lambda: float
    cost: float
    loss_mw: float
    mismatch_mw: float
    lower_bound: float | None = None
    p_mw: Any = field(default=None, repr=False, compare=False)
    penalty_factors: Any = field(default=None, repr=False, compare=False)
    """Both are by unit, where the method has them. Only a trace shows them."""

    def figures(self) -> dict[str, float | None]:
        """Its row in the table of iterations."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
