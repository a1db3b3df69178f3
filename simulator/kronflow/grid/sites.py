"""Where each unit is connected, and its voltage set-point and reactive power limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from kronflow.model.costs import Costs, take_by_position
from kronflow.model.types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Capability:
    """A unit's capability (P-Q) curve: linear between the points, and constant past the ends."""

    p_mw: Floats
    min_mvar: Floats
    max_mvar: Floats

    def rows(self, low_mw: float, high_mw: float) -> Floats | None:
        """Rows (a, b, c) of a P + b Q <= c over these outputs; None if that is not convex."""
        ends = np.clip([low_mw, max(high_mw, low_mw + 1e-6)], -1e9, 1e9)
        # Between points that differ by rounding alone, the slope would be noise.
        apart = np.diff(self.p_mw, prepend=-np.inf) > 1e-6
        inner = self.p_mw[apart & (self.p_mw > ends[0] + 1e-6) & (self.p_mw < ends[1] - 1e-6)]
        p_mw, rows = np.concatenate([ends[:1], inner, ends[1:]]), []
        for sign, edge in ((1.0, self.max_mvar), (-1.0, self.min_mvar)):
            q_mvar = sign * np.interp(p_mw, self.p_mw, edge)
            slopes = np.diff(q_mvar) / np.diff(p_mw)
            if (np.diff(slopes) > 1e-9).any():
                return None
            at = np.abs(p_mw[:-1]) < np.abs(p_mw[1:])
            bounds = np.where(at, q_mvar[:-1] - slopes * p_mw[:-1], q_mvar[1:] - slopes * p_mw[1:])
            rows.append(np.column_stack([-slopes, np.full(len(slopes), sign), bounds]))
        return np.vstack(rows)


@dataclass(frozen=True, eq=False)
class Elements:
    """Rows of a pandapower net's tables."""

    table: np.ndarray
    index: Ints

    @property
    def holds_voltage(self) -> Bools:
        return (self.table == "gen") | (self.table == "ext_grid")

    @property
    def is_grid(self) -> Bools:
        return np.asarray(self.table == "ext_grid")

    @property
    def consumes(self) -> Bools:
        """Where pandapower counts power as positive for consumption."""
        return (self.table == "storage") | (self.table == "load")

    @property
    def names(self) -> list[str]:
        return [f"{name} {k}" for name, k in zip(self.table, self.index.tolist(), strict=True)]


@dataclass(frozen=True, eq=False)
class Sites(Elements):
    """By unit, and positive for generation. Open limits are infinite."""

    bus: Ints
    """Position among the buses."""
    is_slack: Bools
    angle_rad: Floats
    base_case_mw: Floats
    """NaN where the case gives no output."""
    vm_set_pu: Floats
    """NaN for a unit that injects `set_mvar` instead."""
    set_mvar: Floats
    q_min_mvar: Floats
    q_max_mvar: Floats
    vm_min_pu: Floats
    vm_max_pu: Floats
    """The range that the set-point may take when it is a decision; equal if it may not move."""
    q_per_mw: Floats
    """Of a load that keeps its power factor; NaN for any other."""
    capability: Mapping[int, Capability] = field(default_factory=dict)
    """By position. It replaces the unit's fixed reactive limits, which are then infinite."""
    q_costs: Costs | None = None
    """The cost per hour, as a function of reactive power."""

    def take(self, units: Ints) -> Sites:
        arrays: dict[str, Any] = {f.name: getattr(self, f.name)[units] for f in fields(self)[:-2]}
        return Sites(
            **arrays,
            capability=take_by_position(self.capability, units),
            q_costs=self.q_costs and self.q_costs.take(units),
        )

    def q_range(self, p_mw: Floats) -> tuple[Floats, Floats]:
        """The reactive power limits at these outputs, of shape (..., units)."""
        low, high = self.q_min_mvar + 0 * p_mw, self.q_max_mvar + 0 * p_mw
        for unit, curve in self.capability.items():
            low[..., unit] = np.interp(p_mw[..., unit], curve.p_mw, curve.min_mvar)
            high[..., unit] = np.interp(p_mw[..., unit], curve.p_mw, curve.max_mvar)
        return low, high
