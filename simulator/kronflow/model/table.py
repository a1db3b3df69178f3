"""Columns of results. They become DataFrames only on request, since pandas is slow to import."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
"""The version of the file formats. Every file that kronflow writes states it."""

Column = Sequence[Any] | NDArray[Any]


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of equal length. The first holds the labels."""

    columns: Mapping[str, Column]

    @classmethod
    def from_records(cls, records: Sequence[Mapping[str, Any]], *leading: str) -> Table:
        """A table with the `leading` columns first; a missing entry is None."""
        names = dict.fromkeys([*leading, *(name for record in records for name in record)])
        return cls({name: [record.get(name) for record in records] for name in names})

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def take(self, rows: Sequence[int] | NDArray[np.intp]) -> Table:
        return Table({name: [cells[row] for row in rows] for name, cells in self.columns.items()})

    def largest_first(self, sizes: Column) -> Table:
        """The rows by falling size. Equal ones keep their order, and NaN comes last."""
        return self.take(np.argsort(-np.asarray(sizes), kind="stable"))

    def records(self) -> list[dict[str, Any]]:
        cells = [jsonable(column) for column in self.columns.values()]
        return [dict(zip(self.columns, row, strict=True)) for row in zip(*cells, strict=True)]

    def frame(self) -> pd.DataFrame:
        import pandas as pd

        index, *others = self.columns
        labels = pd.Index(list(self[index]), name=index)
        return pd.DataFrame({name: self[name] for name in others}, index=labels)


def frame_of(table: str) -> cached_property[pd.DataFrame]:
    """An attribute that gives its object's table of this name as a DataFrame, made on first use."""
    return cached_property(lambda owner: getattr(owner, table).frame())


def jsonable(value: Any) -> Any:
    """Plain lists, dicts and scalars for strict JSON, in which NaN and infinity are null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Table):
        return value.records()
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if dataclasses.is_dataclass(value):
        return {
            f.name: jsonable(getattr(value, f.name)) for f in dataclasses.fields(value) if f.repr
        }
    return str(value)
