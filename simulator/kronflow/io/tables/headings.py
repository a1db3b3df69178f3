"""Which column a heading stands for, by the schema and by the user's options."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping

from kronflow.io.tables.cells import Cell, to_text
from kronflow.io.tables.column_option import entry_key, split_entry
from kronflow.io.tables.measures import certain_unit, conversion, own_unit, without_unit
from kronflow.io.tables.schema import Schema, heading_key
from kronflow.model.options import ReadOptions

_NAME_AND_UNIT = re.compile(r"(.*?) *([(\[].*[)\]])")


class Headings:
    """`extra` names the columns that the schema cannot list, such as one for each unit.

    `guessed` holds what the cells below a heading show it to be. It overrides the schema.
    """

    def __init__(
        self,
        schema: Schema,
        options: ReadOptions,
        extra: Callable[[str], str | None],
        guessed: Mapping[str, str] | None = None,
    ) -> None:
        self._schema, self._extra, self._guessed = schema, extra, guessed or {}
        self._ignored = set(map(heading_key, options.ignore_columns))
        self._chosen: dict[str, str] = {}
        self._units: dict[str, str] = {}
        for heading, name in map(split_entry, options.column):
            both = _NAME_AND_UNIT.fullmatch(name[:300])
            if both and (certain_unit(both[2]) or (":" not in name and schema.column(both[1]))):
                name, self._units[entry_key(heading)] = both.groups()
            self._chosen[entry_key(heading)] = name

    def chosen(self, heading: str) -> str | None:
        """What `--column` calls it. The option may be meant for another table."""
        return self._chosen.get(entry_key(heading)) if self._chosen else None

    def chosen_unit(self, heading: str) -> str | None:
        """The unit that `--column "Leistung=p_max_mw (kW)"` gives, in place of the heading's."""
        return self._units.get(entry_key(heading)) if self._units else None

    def column(self, heading: str) -> str | None:
        if self._ignored and heading_key(heading) in self._ignored:
            return "note"
        if (name := self.chosen(heading)) and (found := self._known(name)):
            return found
        return self._guessed.get(heading) or self._known(heading)

    def is_known(self, cell: Cell) -> bool:
        return cell != "" and self.column(to_text(cell)) is not None

    def score(self, row: Iterable[Cell]) -> int:
        return sum(map(self.is_known, set(row)))

    def advice(self, heading: str) -> str | None:
        """What an unknown heading may be, if it states a unit: only a column that this fits."""
        if certain_unit(heading) is None:
            return None
        if fitting := columns_fitting(heading, self._schema.columns):
            return f"Its unit fits {' or '.join(fitting[:8])}."
        if meant := self._schema.column(without_unit(heading)):
            return (
                f"If it is {meant}, convert it to {own_unit(meant) or 'the unit of that column'}."
            )
        return "No column of this table has its unit."

    def _known(self, heading: str) -> str | None:
        schema = self._schema
        return schema.spelled(heading) or self._extra(heading) or schema.column(heading)


def columns_fitting(heading: str, columns: Iterable[str]) -> list[str]:
    """Those whose unit is of the very kind that the heading states, not of a shorthand for it."""
    units = {column: unit for column in columns if (unit := own_unit(column))}
    found = {column: conversion(heading, unit, exact=True) for column, unit in units.items()}
    return [column for column, (size, stated) in found.items() if stated and not math.isnan(size)]
