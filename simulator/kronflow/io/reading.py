"""The state of a reader: its options, and the faults and notes that it has gathered."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from kronflow.model.errors import Fault, InputError, name_some
from kronflow.model.options import ReadOptions
from kronflow.model.progress import Progress
from kronflow.model.table import FORMAT_VERSION
from kronflow.model.wording import Note

VERSION_KEY = "kronflow_format_version"
"""In files of other programs' formats, whose own version has the plain name."""
_MOST_ALIKE = 5
_PARTICULARS = re.compile(r"""'[^']*'|"[^"]*"|[-+]?\d[\d.]*(?<!\.)|\. .*""")
"""What differs among faults of one cause: the values that they quote, and the cure."""


@dataclass
class Reading:
    options: ReadOptions
    faults: list[Fault] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    progress: Callable[[Progress], None] | None = None

    def tell(self, task: str, done: float, total: float) -> None:
        if self.progress is not None:
            self.progress(Progress(task, done, total))

    def note(self, code: str, text: str) -> None:
        if (note := Note(code, text)) not in self.notes:
            self.notes.append(note)

    @contextmanager
    def carrying_on(self) -> Iterator[None]:
        """Keep the faults of a file that cannot be read, so that the next is still checked."""
        try:
            yield
        except InputError as error:
            self.faults += error.faults or [Fault(str(error))]

    def raise_faults(self) -> None:
        """Raise all that were kept. A cause that repeats is reported once, with a count."""
        if not self.faults:
            return
        causes: dict[tuple[str | None, str], list[Fault]] = {}
        for fault in sorted(dict.fromkeys(self.faults), key=_place):
            causes.setdefault((fault.file, _PARTICULARS.sub("", fault.problem)), []).append(fault)
        told = [fault for alike in causes.values() for fault in _summed_up(alike)]
        error = InputError.from_faults(sorted(told, key=_place))
        elements = (fault.element for fault in self.faults if fault.element is not None)
        error.elements = tuple(dict.fromkeys((*error.elements, *elements)))
        raise error


def _place(fault: Fault) -> tuple[str, int]:
    return fault.file or "", fault.row or 0


def _summed_up(alike: list[Fault]) -> list[Fault]:
    if len(alike) <= _MOST_ALIKE:
        return alike
    words = f"{alike[0].problem} This fault occurs {len(alike):,} times"
    for name in ("row", "column"):
        if len(places := dict.fromkeys(getattr(fault, name) for fault in alike)) > 1:
            words += f", in {name}s {name_some(places, _MOST_ALIKE)}"
    return [replace(alike[0], problem=words + ".")]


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
