"""The shadow prices at which a solver stopped, as plain numbers: all that a proof takes from it."""

from __future__ import annotations

from dataclasses import dataclass

from kronflow.model.types import Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class ShadowPrices:
    """Of one period. None stands for all zeros."""

    nodes: Ints
    """The nodes of one island, or of all."""
    v: Complexes
    node_prices: Complexes
    """Both at `nodes`. The price is that of active power (real) and reactive power (imaginary)."""
    end_prices: Floats | None = None
    """Shape (branches, 2): the saving for each MVA more that a branch end may carry."""
    angle_prices: Floats | None = None
    """By branch, per radian: positive at the upper limit, and negative at the lower."""
    reactive_prices: Floats | None = None
    """By unit: the price of reactive power at its bus, less its own incremental cost of it."""
