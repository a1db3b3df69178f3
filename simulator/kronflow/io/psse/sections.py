"""The sections of a RAW file, found by their order as PSS/E finds them.

powerio goes by the comments that usually follow each closing 0, and reads nothing from a section
that has none. It also accepts a file that is cut short. So it gets a copy with every section named.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cached_property

from kronflow.io import limits
from kronflow.io.reading import refusal

REVISIONS = range(32, 36)
_ORDER = (
    *("SYSTEM-WIDE", "BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH"),
    *("SYSTEM SWITCHING DEVICE", "TRANSFORMER", "AREA", "TWO-TERMINAL DC", "VSC DC LINE"),
    *("IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE", "ZONE"),
    *("INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE", "SWITCHED SHUNT", "GNE"),
    *("INDUCTION MACHINE", "SUBSTATION"),
)
_SINCE_REVISION_34 = ("SYSTEM-WIDE", "SYSTEM SWITCHING DEVICE")
_READ_BY_POWERIO = (*_ORDER[:10], "IMPEDANCE CORRECTION", "SWITCHED SHUNT")
_MOST_LINES = {
    "BUS": (limits.MAX_BUSES, "buses"),
    "BRANCH": (limits.MAX_BRANCHES, "branches"),
    "TRANSFORMER": (5 * limits.MAX_BRANCHES, "lines of transformer data"),
}
_FIELD = re.compile(r"""\s*+(?:'([^']*+)'?|"([^"]*+)"?|([^\s,/'"]*+))\s*+,?""")
_CLOSING = re.compile(r"\s*+0[\s,]*+(?:$|/|END\b)", re.IGNORECASE)
_BEGINS = re.compile(rf"BEGIN ({'|'.join(_ORDER)}) DATA", re.IGNORECASE)
_LINE = re.compile(r"^.*", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class RawLine:
    number: int
    text: str

    @cached_property
    def fields(self) -> list[str]:
        """Parted by commas or spaces, up to a slash."""
        found, at = list[str](), 0
        while at < len(self.text) and len(found) < 100:
            field = _FIELD.match(self.text, at)
            if field is None or field.end() == at:
                break
            found.append((field[1] or field[2] or field[3] or "").strip())
            at = field.end()
        return found

    def word(self, place: int) -> str:
        return self.fields[place] if place < len(self.fields) else ""

    def value(self, place: int, default: float) -> float:
        """PSS/E has a default for nearly every field."""
        try:
            return float(self.word(place))
        except ValueError:
            return default


@dataclass(frozen=True, eq=False)
class RawFile:
    name: str
    header: RawLine
    sections: dict[str, list[RawLine]]

    @property
    def revision(self) -> int:
        return int(self.header.value(2, 0))

    def records(self, section: str, lines_each: int = 1) -> list[RawLine]:
        """The first line of each record."""
        return self.sections.get(section, [])[::lines_each]

    def count_transformers(self) -> int:
        """Each has four lines for two windings, and five for three."""
        lines, at, count = self.records("TRANSFORMER"), 0, 0
        while at < len(lines):
            length = 5 if lines[at].value(2, 0) else 4
            if at + length > len(lines):
                problem = f"this transformer has too few lines; it needs {length}. Complete it."
                raise refusal(problem, self.name, lines[at].number)
            at, count = at + length, count + 1
        return count

    def for_powerio(self) -> bytes:
        names = [name for name in _order(self.revision) if name in _READ_BY_POWERIO]
        lines = [self.header.text, "", ""]
        for name, following in zip(names, [*names[1:], "GNE"], strict=True):
            for line in self.records(name):
                lines.append(self._whole_branch(line) if name == "BRANCH" else line.text)
            lines.append(f"0 / END OF {name} DATA, BEGIN {following} DATA")
        return "\n".join([*lines, "0 / END OF GNE DATA", "Q", ""]).encode()

    def _whole_branch(self, line: RawLine) -> str:
        """powerio tells a branch with a blank name from one of revision 33 by its length."""
        # A minus sign on the second bus marks the metered end, which has no effect on the flow.
        fields = [line.word(0), line.word(1).removeprefix("-"), *line.fields[2:]]
        texts = [2]
        if self.revision >= 34 and (math.isnan(line.value(6, math.nan)) or len(fields) > 24):
            fields += [*[""] * 7, *"0" * 16, *"11011"][len(fields) :]
            texts.append(6)
        for place in texts:
            if place < len(fields):
                fields[place] = "'" + fields[place].replace("'", "\u2019") + "'"
        return ",".join(fields)


def split_sections(text: str, file: str) -> RawFile:
    numbered = enumerate(_LINE.finditer(text), 1)
    lines = (RawLine(at, line[0]) for at, line in numbered if not line[0].startswith("@!"))
    raw = RawFile(file, next(lines, RawLine(1, "")), {})
    _require_supported(raw)
    order, current = _order(raw.revision), None
    for count, line in enumerate(lines):
        bare = line.text.strip()
        if count < 2 or not bare or bare.startswith(("/", "@!")):  # Two titles come first.
            continue
        if bare.partition("/")[0].strip().upper() == "Q":
            return raw
        closes = _CLOSING.match(bare)
        if current is None:  # Even revision 34 may have no system-wide data.
            current = order[0] if closes or bare[0].isalpha() else "BUS"
        if closes and current != "SUBSTATION":  # That one has sections of its own inside.
            named = _BEGINS.search(bare)
            following = order[order.index(current) + 1]
            current = named[1].upper() if named and named[1].upper() in order else following
        elif not closes:
            (records := raw.sections.setdefault(current, [])).append(line)
            most, what = _MOST_LINES.get(current, (limits.MAX_UNITS, f"lines of {current} data"))
            limits.require_within(len(records), most, what, file)
    if current not in ("GNE", "INDUCTION MACHINE", "SUBSTATION"):
        problem = f"it ends within its {(current or 'bus').lower()} data, as if it were cut short."
        raise refusal(f"{problem} Save it again, or end it with a line Q if it is whole.", file)
    return raw


def _order(revision: int) -> list[str]:
    return [name for name in _ORDER if revision >= 34 or name not in _SINCE_REVISION_34]


def _require_supported(raw: RawFile) -> None:
    header = raw.header
    if header.word(0) not in ("", "0", "1") or not header.value(1, 0) > 0:
        problem = "this is not a PSS/E RAW file, whose first line is like 0, 100.0, 33."
        raise refusal(f"{problem} Check the file.", raw.name, header.number)
    if header.value(2, 0) not in REVISIONS:
        stated = (
            f"is of PSS/E revision {header.word(2)}" if header.word(2) else "states no revision"
        )
        raise refusal(
            f"this file {stated}, and revisions {REVISIONS[0]} to {REVISIONS[-1]} are read. Save "
            "it again as one of those.",
            raw.name,
            header.number,
        )
    if header.word(0) == "1":
        problem = "this file holds only changes to another case (IC is 1). Save the whole case."
        raise refusal(problem, raw.name, header.number)
