"""The entries of `--column`, and the check that each heading they name is in some table.

One list of entries serves all the tables of a study, so no single table can tell that an entry is
mistyped. Each table reports its headings here instead, and the study asks when all are read.
"""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from kronflow.io.reading import shown
from kronflow.io.tables.schema import DISPATCH, PROFILE, Schema, heading_key
from kronflow.model.errors import InputError, name_some


def split_entry(entry: str) -> tuple[str, str]:
    heading, _, name = (part.strip() for part in entry.rpartition("="))
    if not heading or not name:
        raise InputError(f"'{entry}' names no column. Write --column \"HEADING=NAME\".")
    return heading, name


def entry_key(heading: str) -> str:
    return (heading_key(heading) or heading.strip("*")) + "*" * heading.endswith("*")


@dataclass
class HeadingsRead:
    entries: tuple[str, ...] = ()
    """Those that must be found."""
    headings: dict[str, str] = field(default_factory=dict)
    schemas: list[Schema] = field(default_factory=list)

    def missing(self) -> list[str]:
        return [e for e in self.entries if entry_key(split_entry(e)[0]) not in self.headings]

    def keep_for_later_tables(self) -> None:
        """`load` passes its entries on to the case, for the tables that a study will read."""

        def is_due(name: str) -> bool:
            later = ":" in name or PROFILE.column(name) or DISPATCH.column(name)
            return not later and any(schema.column(name) for schema in self.schemas)

        self.entries = tuple(e for e in self.entries if "*" not in e and is_due(split_entry(e)[1]))

    def nearest(self, entry: str) -> str | None:
        close = difflib.get_close_matches(entry_key(split_entry(entry)[0]), self.headings, n=1)
        return self.headings[close[0]] if close else None

    def require_found(self) -> None:
        for entry in self.missing()[:1]:
            raise InputError(self.problem(entry))

    def problem(self, entry: str) -> str:
        heading = split_entry(entry)[0]
        if heading == "*":
            return (
                f"No heading of a profile fits --column {shown(entry)}. The headings must be the "
                "names of the case's generators or, for demand_mw, its areas."
            )
        if nearest := self.nearest(entry):
            cure = f"Did you mean {shown(nearest)}?"
        elif self.headings:
            cure = f"The headings are: {name_some(map(shown, self.headings.values()), 20)}."
        else:
            cure = "No table of yours was read, so leave the option out."
        return f"No table has the heading {shown(heading)} of --column {shown(entry)}. {cure}"


_READ: ContextVar[HeadingsRead | None] = ContextVar("headings_read", default=None)


@contextmanager
def tracking_headings(read: HeadingsRead) -> Iterator[None]:
    """Collect the headings of the tables that are read inside."""
    token = _READ.set(read)
    try:
        yield
    except InputError as error:
        # A mistyped entry leaves its column unknown, which is the fault that is met first.
        for entry in filter(read.nearest, read.missing()):
            if (problem := InputError(read.problem(entry)).args[0]) not in str(error):
                error.args = (f"{error}\n{problem}",)
        raise
    finally:
        _READ.reset(token)


def is_tracking() -> bool:
    return _READ.get() is not None


def report_headings(headings: Iterable[str], schema: Schema) -> None:
    if (read := _READ.get()) is not None:
        read.headings |= {entry_key(heading): heading for heading in headings if heading}
        read.schemas.append(schema)


def require_headings_found() -> None:
    """Call this once a study has read its last table, so that it fails before it solves."""
    if (read := _READ.get()) is not None:
        read.require_found()
