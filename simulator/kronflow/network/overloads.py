"""List the branches that are overloaded at the closest dispatch, and report them as an error.

Every method that finds the branch limits infeasible ends here, so all report them alike.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from kronflow.grid.loading import branch_powers, overload
from kronflow.grid.network import Network
from kronflow.model.errors import Cause, Diagnosis, InfeasibleError
from kronflow.model.types import Bools, Complexes, Label
from kronflow.model.violation import Violation

RELATIVE_TOLERANCE = 1e-5
"""A smaller overload, as a share of the limit, is within the interior point's accuracy."""


def overloaded_branches(
    network: Network, v: Complexes, among: Bools | bool = True
) -> list[Violation]:
    """The overloads at these voltages, worst first. Of several periods, those of the worst one."""
    loading = branch_powers(network, np.atleast_2d(v))[1]
    excess = np.nan_to_num(loading / network.branches.limit_percent - 1) * among
    t = excess.max(axis=1, initial=0).argmax()
    worst = np.argsort(-excess[t])[: (excess[t] > RELATIVE_TOLERANCE).sum()].tolist()
    return [overload(network, k, float(loading[t, k]), enforced=True) for k in worst]


def overload_error(
    reason: str,
    overloads: Sequence[Violation],
    cure: str,
    cause: Cause = "branch",
    closest_dispatch_mw: Mapping[Label, float] | None = None,
) -> InfeasibleError:
    return InfeasibleError(
        f"{reason}{listed(overloads)}\n{cure}",
        elements=[violation.element for violation in overloads if violation.element is not None],
        diagnosis=Diagnosis(
            cause, overloads=tuple(overloads), closest_dispatch_mw=closest_dispatch_mw or {}
        ),
    )


def listed(violations: Sequence[Violation], most: int = 10) -> str:
    """One indented line for each of the first few, and a count of the rest."""
    more = f"\n  and {len(violations) - most} more" if len(violations) > most else ""
    return "".join(f"\n  {violation}" for violation in violations[:most]) + more
