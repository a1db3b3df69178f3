"""Type names shared by the whole package."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]

Label: TypeAlias = int | str
"""The user's own name for a unit, bus, branch or period."""


class NamedLabels(tuple[Label, ...]):
    """Labels with a name for some, by position. A reader finds an element by either."""

    names: Mapping[int, str]

    def __new__(cls, labels: Iterable[Label], names: Mapping[int, str]) -> Self:
        named = super().__new__(cls, labels)
        named.names = names
        return named

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self), self.names


Status: TypeAlias = Literal["optimal", "locally_optimal", "feasible", "approximate"]
FlowLimitKind: TypeAlias = Literal["mva", "mw", "current"]
