"""Reading pandapower tables, whose optional columns may be missing or hold NaN."""

import numpy as np
import pandas as pd

from kronflow.model.types import Bools, Floats


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    if column not in table:
        return np.full(len(table), default)
    cells = table[column]
    plain = isinstance(cells.dtype, np.dtype) and cells.dtype != object
    values = cells.to_numpy().astype(float) if plain else cells.to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str, default: bool = False) -> Bools:
    return numbers(table, column, float(default)) != 0


def element_names(name: str, table: pd.DataFrame, rows: Bools | None = None) -> list[str]:
    index = table.index if rows is None else table.index[rows]
    return [f"{name} {label}" for label in index.tolist()]
