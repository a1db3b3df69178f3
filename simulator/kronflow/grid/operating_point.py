"""An answer on a network as plain numbers: all that a check needs to know of it."""

from __future__ import annotations

from dataclasses import dataclass

from kronflow.model.types import Complexes, Floats


@dataclass(frozen=True, eq=False)
class SetPoints:
    """What `--opf` decides beside the outputs and the voltages."""

    q_mvar: Floats
    """By unit."""
    dc_mw: Floats
    """By DC line, at its sending end."""
    dc_mvar: Floats
    """Shape (2, DC lines)."""


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    p_mw: Floats
    """By unit."""
    v: Complexes
    """By node, with a last entry of NaN for the node number -1."""
    set_points: SetPoints | None = None
    """None where the case's own apply. Otherwise the voltage set-points are those of `v`."""
