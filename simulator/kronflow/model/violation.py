"""One violated limit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kronflow.model.types import Label


@dataclass(frozen=True)
class Violation:
    """One violated limit.

    `kind` is balance, p_min, p_max, ramp_up, ramp_down, zone, voltage, reactive, branch,
    angle, transfer, rating, unsupplied, outage, outage_voltage, outage_reactive, reserve,
    emission_cap, energy_min, energy_max or energy_end; and in a unit commitment min_up, min_down,
    must_run, startup or shutdown.
    `excess` is how far `value` lies beyond `limit`; `measure` is the unit of all three.
    """

    kind: str
    element: Label | None
    value: float
    limit: float
    excess: float
    measure: str
    message: str
    enforced: bool = True
    period: Label | None = None

    def in_period(self, period: Label) -> Violation:
        amounts = self.value, self.limit, self.excess, self.measure
        return Violation(self.kind, self.element, *amounts, self.message, self.enforced, period)

    def __str__(self) -> str:
        when = "" if self.period is None else f"period {self.period}: "
        return when + self.message + ("" if self.enforced else " (not enforced)")
