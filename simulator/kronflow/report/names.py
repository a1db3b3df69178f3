"""What a report calls each bus, branch and unit: its own name, and not its row number."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

from kronflow.model.table import Table

_NO_ROWS = Table({"label": []})
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "slack_bus", "sending_bus", "receiving_bus")
_MENTION = re.compile(
    r"\b(?:([Bb]us|[Uu]nit|[Bb]ranch) ((?:[a-z_]+ )?\d+)|((?:line|trafo) \d+))\b"
    r"(?![-.]\d|, \d| and \d| \()"
)
"""One element in a message, but not the first of a list, nor one that is described already."""


def names_of(table: Table) -> list[Any]:
    """Each element's own name, or else its label. A name that repeats gets the label as well."""
    labels, names = next(iter(table.columns.values())), table.columns.get("name", ())
    uses = Counter(name for name in names if name)
    if all(name.isdigit() for name in uses):
        return list(labels)
    return [
        label if not name else name if uses[name] == 1 else f"{name} ({label})"
        for name, label in zip(names, labels, strict=True)
    ]


class ElementNames:
    """Looks up names by label. A label that is not known stands for itself."""

    def __init__(self, result: Any) -> None:
        units = getattr(result, "unit_table", _NO_ROWS)
        if hasattr(result, "fleet"):
            units = Table({"unit": result.fleet.labels, **result.fleet.descriptions()})
        self._units = _by_label(units)
        self._buses = _by_label(getattr(result, "bus_table", _NO_ROWS))
        self._branches = self._branch_names(getattr(result, "branch_table", _NO_ROWS))

    def unit(self, label: Any) -> str:
        return self._units.get(str(label), str(label))

    def bus(self, label: Any) -> str:
        return self._buses.get(str(label), str(label))

    def branch(self, label: Any) -> str:
        """A branch without a name is called after its buses, as in "1-2"."""
        return self._branches.get(str(label), str(label))

    def outage(self, label: Any, kind: str = "branch") -> str:
        if kind == "unit":
            name = self.unit(label)
            return f"unit {name}" if name.isdigit() else name
        if kind != "branch":
            return str(label)
        whole = str(label).removesuffix(" circuit")
        return self.branch(whole) + (", one circuit" if whole != str(label) else "")

    def in_table(self, table: Table) -> Table:
        """With names in the columns that refer to an element. Its own table keeps its labels."""
        first, columns = next(iter(table.columns)), dict(table.columns)
        lookups = dict.fromkeys(_BUS_COLUMNS, self.bus) | {"unit": self.unit}
        lookups |= {"branch": self.branch, "worst_branch": self.branch}
        for name in lookups.keys() & columns.keys():
            if name != first or not {"name", "from_bus"} & columns.keys():
                columns[name] = [None if x is None else lookups[name](x) for x in columns[name]]
        if "outage" in columns and "run" not in columns:
            kinds = columns.get("outage_kind", columns.get("kind", ["branch"] * len(table)))
            columns["outage"] = list(map(self.outage, columns["outage"], kinds))
        if "element" in columns and "kind" in columns:
            columns["element"] = list(map(self._violated, columns["element"], columns["kind"]))
        return Table(columns)

    def _violated(self, label: Any, kind: str) -> Any:
        if kind in ("branch", "rating"):
            return self.branch(label)
        return f"bus {self.bus(label)}" if kind == "voltage" else label

    def in_text(self, message: str) -> str:
        """Add the name to each mention of an element: "bus 101 (Abel)"."""

        def with_name(mention: re.Match[str]) -> str:
            kind, label = mention[1] or "branch", mention[2] or mention[3]
            name = getattr(self, kind.lower())(label)
            return mention[0] if name == label else f"{mention[0]} ({name})"

        return _MENTION.sub(with_name, message)

    def _branch_names(self, table: Table) -> dict[str, str]:
        names = _by_label(table)
        if "from_bus" not in table.columns:
            return names
        rows = zip(table["branch"], table["from_bus"], table["to_bus"], strict=True)
        ends = {
            str(label): f"{self.bus(start)}-{self.bus(end)}"
            for label, start, end in rows
            if names[str(label)] == str(label) and None not in (start, end) and _is_number(label)
        }
        uses = Counter(ends.values())
        return names | {
            label: buses if uses[buses] == 1 else f"{buses} ({label})"
            for label, buses in ends.items()
        }


def _is_number(label: Any) -> bool:
    """Whether a label is only a row number, as 7 and "line 7" are."""
    return re.fullmatch(r"((line|trafo|impedance) )?\d+", str(label)) is not None


def _by_label(table: Table) -> dict[str, str]:
    labels = next(iter(table.columns.values()), ())
    return {str(label): str(name) for label, name in zip(labels, names_of(table), strict=True)}
