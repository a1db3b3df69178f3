"""How a method gets on: its rounds, and where a long run stands."""

from dataclasses import dataclass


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
    """One pass of a method. The mismatch is generation less demand and loss."""

    system_lambda: float
    cost: float
    loss_mw: float
    mismatch_mw: float
    lower_bound: float | None = None
