"""The branches that users see, and their ratings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from kronflow.model.types import Bools, Floats, FlowLimitKind, Ints, Label


@dataclass(frozen=True, eq=False)
class Branches:
    """Lines, transformers and impedances. A trafo3w is three, each between a bus and its star."""

    label: np.ndarray
    table: np.ndarray
    row: Ints
    """Position in its table."""
    winding: np.ndarray
    link: Ints
    bus: Ints
    """Shape (branches, 2): positions in `net.bus`, or -1 for a star point."""
    full_mva: Floats
    """The flow that counts as a loading of 100 %; NaN where there is none."""
    limit_percent: Floats
    """NaN where there is no limit."""
    emergency_percent: Floats
    """The limit after an outage; NaN where it is the same."""
    circuits: Ints
    """How many equal circuits in parallel it stands for. Its ratings are those of them all."""
    kind: np.ndarray
    """What the case limits: "current", "mva" or "mw"."""
    current_ratio: Floats
    """Shape (branches, 2): the MVA that rated current gives at 1 pu, over `full_mva`."""

    def __len__(self) -> int:
        return len(self.label)

    def take(self, chosen: Ints) -> Branches:
        return Branches(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def of_same_element(self, branch: int) -> Bools:
        """The branch itself, or all windings of its trafo3w, which go out of service together."""
        return (self.row == self.row[branch]) & (self.table == self.table[branch])

    def is_out(self, branch: int) -> bool:
        return bool((self.link[self.of_same_element(branch)] < 0).all())

    def describe(self, branch: int, bus_labels: Sequence[Label]) -> tuple[str, str]:
        """Its name in words, and its buses."""
        label, table = self.label[branch], self.table[branch]
        name = label if str(label).startswith(f"{table} ") else f"branch {label}"
        return name, "-".join(str(bus_labels[bus]) for bus in self.bus[branch] if bus >= 0)

    def limiting(self, kind: FlowLimitKind) -> Branches:
        """The same branches, with every rating read as this kind of limit."""
        return replace(self, kind=np.full(len(self), kind, dtype=object))

    def full_at_ends(self) -> Floats:
        """Shape (branches, 2), in MVA at 1 pu; NaN at a star point."""
        ratio = np.where((self.kind == "current")[:, None], self.current_ratio, 1.0)
        return np.where(self.bus >= 0, self.full_mva[:, None] * ratio, np.nan)
