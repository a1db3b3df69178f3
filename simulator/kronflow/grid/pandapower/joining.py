"""Join variants of one net into a single net, in which each is a set of islands of its own.

Most of a `runpp` on a small net is spent in pandas, whatever the number of rows. One run on the
periods of a day, side by side, therefore takes little longer than a run on one of them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from kronflow.grid.pandapower.internals import quietly, working_copy
from kronflow.grid.pandapower.validation import BUS_COLUMNS, MODELLED, NOT_MODELLED
from kronflow.model.types import Ints

_SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def join(nets: Sequence[pandapowerNet]) -> tuple[pandapowerNet, list[dict[str, slice]]]:
    """The joined net, and for each variant the rows that it has in each table.

    The variants must have the same buses and branches, by index. Any value may differ.
    """
    first, joined = nets[0], working_copy(nets[0], ())
    rows: list[dict[str, slice]] = [{} for _ in nets]

    def renumbered(name: str, labels: pd.Series, variant: Ints) -> Ints:
        return first[name].index.get_indexer(labels) + variant * len(first[name])

    for name in MODELLED:
        counts = [len(net[name].index) for net in nets]
        for own, count, end in zip(rows, counts, np.cumsum(counts).tolist(), strict=True):
            own[name] = slice(end - count, end)
        if not any(counts):
            continue
        joined[name] = table = _stacked([net[name] for net in nets])
        variant = np.repeat(np.arange(len(nets)), counts)
        for column in set(BUS_COLUMNS).intersection(table.columns):
            # pandapower's own type for bus numbers, as it compiles a lookup again for any other.
            table[column] = renumbered("bus", table[column], variant).astype(np.uint32)
        if name == "switch":
            table["element"] = np.select(
                [table["et"] == kind for kind in _SWITCHED_TABLES],
                [renumbered(of, table["element"], variant) for of in _SWITCHED_TABLES.values()],
            )
    for name in NOT_MODELLED:  # They are out of service, and would refer to the old bus numbers.
        if len(first.get(name, ())):
            joined[name] = first[name].iloc[:0]
    return joined, rows


@quietly()
def _stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One below another. Variants share most tables, so only distinct ones are concatenated."""
    distinct = {id(table): table for table in tables}
    ends = np.cumsum([len(table.index) for table in distinct.values()])
    end_of = dict(zip(distinct, ends, strict=True))
    rows = [end_of[id(table)] + np.arange(-len(table.index), 0) for table in tables]
    return pd.concat(distinct.values()).take(np.concatenate(rows)).reset_index(drop=True)
