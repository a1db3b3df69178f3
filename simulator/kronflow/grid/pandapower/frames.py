"""Reading pandapower tables, whose optional columns may be missing or hold NaN."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from kronflow.grid.sites import Elements
from kronflow.model.types import Bools, Floats, Ints


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    if not len(table.index) or column not in table.columns:
        return np.full(len(table.index), default)
    cells = table[column]
    plain = isinstance(values := cells.values, np.ndarray) and values.dtype != object
    values = values.astype(float) if plain else cells.to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str, default: bool = False) -> Bools:
    return numbers(table, column, float(default)) != 0


def texts(table: pd.DataFrame, column: str) -> list[str]:
    """Empty where a cell is missing."""
    if column not in table.columns:
        return [""] * len(table.index)
    cells = map(str, table[column].tolist())
    return ["" if cell in ("None", "nan", "<NA>") else cell for cell in cells]


def element_names(name: str, table: pd.DataFrame, rows: Bools | None = None) -> list[str]:
    index = table.index if rows is None else table.index[rows]
    return [f"{name} {label}" for label in index.tolist()]


def rows_of(net: pandapowerNet, elements: Elements) -> list[tuple[str, Ints, Ints]]:
    """For each table in use: its name, which of the elements are in it, and their rows."""
    groups = ((name, np.flatnonzero(elements.table == name)) for name in set(elements.table))
    return [(name, own, net[name].index.get_indexer(elements.index[own])) for name, own in groups]


def column_reader(net: pandapowerNet, elements: Elements) -> Callable[..., Floats]:
    """Gives a function from a column's name, and its default, to a value for each element."""
    groups = rows_of(net, elements)

    def column(name: str, default: float = np.nan) -> Floats:
        values = np.full(len(elements.index), default)
        for table, own, rows in groups:
            values[own] = numbers(net[table], name, default)[rows]
        return values

    return column


def bus_positions(net: pandapowerNet, buses: Any) -> Ints:
    return net["bus"].index.get_indexer(np.asarray(buses, dtype=np.int64))


def put(table: pd.DataFrame, rows: Ints, **columns: Floats | float) -> None:
    for name, values in columns.items():
        column = numbers(table, name)
        if not np.array_equal(column[rows], values + np.zeros(len(rows)), equal_nan=True):
            column[rows] = values
            table[name] = column
