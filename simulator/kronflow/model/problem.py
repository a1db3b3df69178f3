"""What every solver takes and returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import Settings
from kronflow.model.progress import Round
from kronflow.model.types import Floats, Status
from kronflow.model.wording import Note


@dataclass(frozen=True, eq=False)
class LinearLimits:
    """Linear limits on the outputs: `rows @ p_mw <= upper`."""

    rows: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """One period: the cheapest outputs whose sum is the demand plus the loss.

    The fleet's ranges are finite, and already narrowed by its ramps.
    """

    fleet: Fleet
    demand_mw: float
    loss: LossFormula | None = None
    limits: LinearLimits | None = None

    def loss_mw(self, p_mw: Floats) -> float:
        return 0.0 if self.loss is None else self.loss.loss_mw(p_mw)

    def mismatch_mw(self, p_mw: Floats) -> float:
        """Generation less demand and loss."""
        return float(p_mw.sum() - self.demand_mw - self.loss_mw(p_mw))


@dataclass(frozen=True, eq=False)
class Solution:
    p_mw: Floats
    system_lambda: float
    status: Status
    rounds: tuple[Round, ...] = ()
    lower_bound: float | None = None
    limit_prices: Floats | None = None
    """The shadow price of each row of the flow limits."""
    notes: tuple[Note, ...] = ()
    interrupted: bool = False
    """Ctrl-C ended the search. A caller that solves many problems should stop too."""


Solver: TypeAlias = Callable[[Problem, Settings], Solution]
