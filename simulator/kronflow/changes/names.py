"""The names that a case gives its elements, beside their labels."""

from __future__ import annotations

from collections.abc import Iterator

from kronflow.grid.case import Case
from kronflow.model.data import CaseData
from kronflow.model.types import Label


def element_names(case: Case, kind: str) -> dict[Label, str]:
    """By label, for "unit", "branch", "DC line", "fixed output" or "load".

    Elements that are out of service are among them, as far as the case knows its source.
    """
    names = dict(_of_source(case, kind))
    network = case.network
    if kind == "unit":
        names |= {case.fleet.labels[unit]: name for unit, name in case.fleet.given_names.items()}
    elif network is not None and kind == "branch":
        branches, given = network.branches, network.element_names("branch").get("name", ())
        for label, winding, name in zip(branches.label, branches.winding, given, strict=False):
            names[label] = name if winding in ("", "hv") else name and f"{name} {winding}"
    elif network is not None and kind == "load" and network.names.buses:
        of_bus = network.element_names("bus").get("name", ())  # Such a load goes by its bus.
        loads = zip(network.loads.labels, network.loads.bus.tolist(), strict=True)
        names |= {label: of_bus[bus] for label, bus in loads if of_bus}
    return {label: name for label, name in names.items() if name}


def _of_source(case: Case, kind: str) -> Iterator[tuple[Label, str]]:
    source = case.source if case.origin is None else case.origin.base.source
    if isinstance(source, CaseData):
        if kind == "unit":
            yield from ((source.fleet.labels[k], n) for k, n in source.fleet.given_names.items())
            yield from source.out_of_service_names.items()
        return
    if case.network is None or case.network.names.buses:
        return
    from kronflow.grid.pandapower.frames import flags, texts
    from kronflow.grid.pandapower.injections import LOAD_TABLES, OUTPUT_TABLES
    from kronflow.grid.pandapower.units import UNIT_TABLES

    tables = {"unit": UNIT_TABLES, "DC line": ("dcline",), "load": LOAD_TABLES}
    for name in {**tables, "fixed output": OUTPUT_TABLES}.get(kind, ()):
        table = case.network.net[name]
        is_unit = flags(table, "controllable") & (name in UNIT_TABLES)
        is_unit |= name in ("ext_grid", "gen")
        for index, text, unit in zip(table.index, texts(table, "name"), is_unit, strict=True):
            if unit == (kind == "unit"):
                yield (int(index) if kind == name == "load" else f"{name} {index}"), text
