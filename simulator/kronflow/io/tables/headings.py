"""Which column a heading stands for, by the schema and by the user's options."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

from kronflow.io.tables.cells import Cell, to_text
from kronflow.io.tables.schema import Schema, heading_key
from kronflow.model.errors import InputError
from kronflow.model.options import ReadOptions

POWER_UNIT = re.compile(
    r"(?<![a-z])(?P<size>[kmg])(?:w|var?)(?P<energy>h)?(?![a-z])", re.IGNORECASE
)
SIZES = {"k": 1e-3, "m": 1.0, "g": 1e3}


class Headings:
    """`extra` names the columns that the schema cannot list, such as one for each unit."""

    def __init__(
        self, schema: Schema, options: ReadOptions, extra: Callable[[str], str | None]
    ) -> None:
        self._schema, self._extra = schema, extra
        self._ignored = set(map(heading_key, options.ignore_columns))
        self._chosen = {}
        for given in options.column:
            heading, _, name = (part.strip() for part in given.rpartition("="))
            if not heading or not name:
                raise InputError(f"'{given}' names no column. Write --column \"HEADING=NAME\".")
            self._chosen[heading_key(heading) or heading] = name

    def chosen(self, heading: str) -> str | None:
        """What `--column` calls it. The option may be meant for another table."""
        return self._chosen.get(heading_key(heading) or heading) if self._chosen else None

    def column(self, heading: str) -> str | None:
        if self._ignored and heading_key(heading) in self._ignored:
            return "note"
        if (name := self.chosen(heading)) and (found := self._known(name)):
            return found
        return self._known(heading)

    def is_known(self, cell: Cell) -> bool:
        return cell != "" and self.column(to_text(cell)) is not None

    def score(self, row: Iterable[Cell]) -> int:
        return sum(map(self.is_known, set(row)))

    def _known(self, heading: str) -> str | None:
        return self._schema.column(heading) or self._extra(heading)
