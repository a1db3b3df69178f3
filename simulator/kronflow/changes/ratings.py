"""The limits of branches."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kronflow.changes.labels import ElementFinder
from kronflow.grid.case import Case
from kronflow.model.change import Change
from kronflow.model.errors import InputError


def with_branch_limits(finder: ElementFinder, changes: Sequence[Change]) -> Case:
    """`flow_limit` rereads the ratings of the base case. A given limit keeps its own kind."""
    case = finder.case
    own = [c for c in changes if c.element == "branch" and c.quantity != "in_service"]
    if not own:
        return case
    kinds = [change.value for change in own if change.quantity == "flow_limit"]
    network = case.require_network("--flow-limit" if kinds else "a branch limit")
    branches = network.branches.limiting(kinds[-1]) if kinds else network.branches
    branches = branches.take(np.arange(len(branches)))  # This copy is ours to write to.
    for change in own:
        for name, (_, k) in finder.places(change, "branch").items():
            limit = change.by_label[name]
            margin = branches.emergency_percent[k] / branches.limit_percent[k]
            emergency_mva = branches.emergency_percent[k] * branches.full_mva[k] / 100
            if limit == np.inf:
                branches.limit_percent[k] = branches.emergency_percent[k] = np.nan
                continue
            if change.quantity != "max_loading_percent":
                branches.full_mva[k], branches.limit_percent[k] = limit, 100.0
                branches.kind[k] = change.quantity.removeprefix("limit_")
            elif np.isnan(branches.full_mva[k]):
                raise InputError(
                    f"Branch '{branches.label[k]}' has no rating to take a percentage of. "
                    "Give it limit_mva or limit_mw."
                )
            else:
                branches.limit_percent[k] = limit
            # An emergency rating moves in proportion to the normal one, if there was one.
            kept_percent = 100 * emergency_mva / branches.full_mva[k]
            moved_percent = margin * branches.limit_percent[k]
            branches.emergency_percent[k] = kept_percent if np.isnan(margin) else moved_percent
    return case.with_network(network.with_ratings(branches))
