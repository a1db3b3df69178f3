"""One act of reading: its options, and the faults and notes gathered on the way."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from kronflow.model.errors import Fault, InputError
from kronflow.model.options import ReadOptions
from kronflow.model.table import FORMAT_VERSION


@dataclass
class Reading:
    options: ReadOptions
    faults: list[Fault] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def carrying_on(self) -> Iterator[None]:
        """Keep the faults of a file that cannot be read, so that the next is still checked."""
        try:
            yield
        except InputError as error:
            self.faults += error.faults or [Fault(str(error))]

    def raise_faults(self) -> None:
        if self.faults:
            unique = dict.fromkeys(self.faults)
            raise InputError.from_faults(sorted(unique, key=lambda f: (f.file or "", f.row or 0)))


def refusal(problem: str, file: object, row: int | None = None) -> InputError:
    """The error for a fault after which a file cannot be read any further."""
    return InputError.from_faults([Fault(problem, str(file), row)])


def require_known_version(version: object, file: object) -> None:
    try:
        number = float(str(version).replace(",", "."))
    except ValueError:
        number = 0
    if number > FORMAT_VERSION:
        raise refusal(
            f"format version {version} is newer than this kronflow reads ({FORMAT_VERSION}). "
            "Upgrade kronflow.",
            file,
        )
    if number not in range(1, FORMAT_VERSION + 1):
        raise refusal(f"'{version}' is no format version. Write {FORMAT_VERSION}.", file)


def shown(value: object) -> str:
    """A piece of the user's file, short and safe enough to quote in a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
