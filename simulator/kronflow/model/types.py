"""Type names shared by the whole package."""

from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]

Label: TypeAlias = int | str
"""The user's own name for a unit, bus, branch or period."""

Status: TypeAlias = Literal["optimal", "locally_optimal", "feasible", "approximate"]
FlowLimitKind: TypeAlias = Literal["mva", "mw", "current"]
