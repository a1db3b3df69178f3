"""Show a voltage or a loading that violates a limit with enough digits to tell it from that limit.

A loading of 100.04 % must not be printed as 100.0. Any limit of the network counts here, whichever
element it belongs to, because a column such as the lowest voltage does not say where it is.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kronflow.model.table import Column
from kronflow.model.types import Floats

_TOLERANCE_PU, _TOLERANCE_PERCENT = 1e-6, 1e-3
"""As in the check. A limit that binds is met only this closely."""


class LimitDigits:
    """Knows the limits of one result's network."""

    def __init__(self, result: Any) -> None:
        after_outage = getattr(getattr(result, "security", None) or result, "emergency_vm", None)
        low, high = after_outage or (np.nan, np.nan)
        self._low_pu = _limits(result, "bus_table", "vm_min_pu", low)
        self._high_pu = _limits(result, "bus_table", "vm_max_pu", high)
        self._percent = _limits(result, "branch_table", "limit_percent", 100.0)

    def spec(self, column: str, cells: Column, spec: str) -> str:
        """The format of this column, such as ".4f", with more decimals if it needs them."""
        quantity = column.partition(":")[0]
        if not spec.endswith("f") or not quantity.endswith(("vm_pu", "loading_percent")):
            return spec
        values, decimals = np.array(cells, dtype=float), int(spec[1:-1])
        if quantity.endswith("vm_pu"):
            excess = min(
                _least_excess(values, self._high_pu, _TOLERANCE_PU),
                _least_excess(-values, -self._low_pu[::-1], _TOLERANCE_PU),
            )
        else:
            excess = _least_excess(values, self._percent, _TOLERANCE_PERCENT)
        while excess < 0.501 * 10.0**-decimals:
            decimals += 1
        return f".{decimals}f"

    def voltage_range(self, low_pu: float, high_pu: float) -> str:
        spec = self.spec("vm_pu", [low_pu, high_pu], ".4f")
        return f"{low_pu:{spec}} to {high_pu:{spec}} pu"

    def loading(self, percent: float) -> str:
        return f"{percent:{self.spec('loading_percent', [percent], '.1f')}} %"


def _limits(result: Any, table: str, column: str, further: float) -> Floats:
    """The distinct values, in rising order."""
    given = getattr(result, table).columns.get(column, ()) if hasattr(result, table) else ()
    limits = np.append(np.array(given, dtype=float), further)
    return np.unique(limits[np.isfinite(limits)])


def _least_excess(values: Floats, upper_limits: Floats, tolerance: float) -> float:
    """The smallest amount by which a value violates a limit; infinite if none does."""
    values = values[np.isfinite(values)]
    nearest = np.append(-np.inf, upper_limits)[np.searchsorted(upper_limits, values - tolerance)]
    return float((values - nearest).min(initial=np.inf))
