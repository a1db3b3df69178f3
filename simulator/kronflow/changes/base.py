"""The base case: what a file or a net says, before any change."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from kronflow.grid.case import Case, loss_fields
from kronflow.model.data import CaseData
from kronflow.model.errors import InputError
from kronflow.model.types import Label
from kronflow.model.wording import Note

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from kronflow.grid.pandapower.adapter import Prepared

_SWITCHED_TABLES = (
    *("ext_grid", "gen", "sgen", "storage", "load", "motor", "asymmetric_load", "asymmetric_sgen"),
    "dcline",
)
"""Those whose elements a case leaves out while they are out of service. It keeps all branches."""


def case_from_data(data: CaseData) -> Case:
    case = Case(
        name=data.name,
        fleet=data.fleet,
        demand_mw=data.demand_mw,
        **loss_fields(data.loss),
        profile=data.profile,
        uncosted=data.uncosted,
        notes=data.notes,
        source=data,
    )
    if data.network is None:
        return case
    from kronflow.grid.pandapower.adapter import prepare
    from kronflow.grid.pandapower.builder import build_net

    if data.loss is not None:
        unused = "The loss table is not used, as the network gives the losses; --loss FILE uses it."
        case = replace(
            case, **loss_fields(None), notes=(*case.notes, Note("loss_table_unused", unused))
        )
    # Not every element of a net can hold a current limit, but every rating can be read as one.
    by_current = data.network.branches.limit_kind == "current"
    branches = (
        replace(data.network.branches, limit_kind="mva") if by_current else data.network.branches
    )
    with _naming(data.name):
        net, sites, names = build_net(
            data.name, replace(data.network, branches=branches), data.fleet
        )
        case = _on_network(case, prepare(net, sites, data.fleet, names, any_slack=True))
    return case.with_network(case.require_network("").limited_by("current")) if by_current else case


def case_from_net(name: str, original: pandapowerNet) -> Case:
    from kronflow.changes.unit_extras import with_unit_extras
    from kronflow.grid.network import Names
    from kronflow.grid.pandapower.adapter import prepare
    from kronflow.grid.pandapower.internals import working_copy
    from kronflow.grid.pandapower.units import find_units
    from kronflow.grid.pandapower.validation import refuse_unmodelled, things_left_alone

    with _naming(name):
        refuse_unmodelled(original)
        net = working_copy(original)
        found = find_units(net)
        fleet, about_extras = with_unit_extras(net, found.fleet)
        notes = (*things_left_alone(original), *found.notes, *about_extras)
        case = Case(name, fleet, None, uncosted=found.uncosted, notes=notes, source=net)
        return _on_network(case, prepare(net, found.sites, fleet, Names()))


def left_out_labels(case: Case) -> list[Label]:
    """The elements of the file that the case lacks, since they are out of service or cut off."""
    source, present = case.source, {*case.fleet.labels, *case.dc_labels}
    if source is None:
        return []
    if isinstance(source, CaseData):
        return [
            label
            for label in (*source.fleet.labels, *source.out_of_service)
            if label not in present
        ]
    network = case.require_network("a net")
    present |= {*network.fixed_outputs.labels, *network.loads.labels}
    present |= {f"load {label}" for label in network.loads.labels}
    labels = (f"{table} {index}" for table in _SWITCHED_TABLES for index in source[table].index)
    return [label for label in labels if label not in present]


def with_elements_in_service(
    base: Case, labels: Collection[Label], branches: Collection[int]
) -> Case:
    """The base case, read again as if its file had these elements in service.

    `labels` are among `left_out_labels`, and `branches` are positions.
    """
    source = base.source
    if source is None:
        raise InputError(
            f"{base.name} has been edited since it was read, so no branch can be put back in "
            "service. Put it in service in the file or the net."
        )
    if isinstance(source, CaseData):
        return case_from_data(_data_in_service(source, labels, branches))
    from kronflow.grid.pandapower.internals import working_copy

    net, own = working_copy(source), base.require_network("a net").branches
    for table, _, index in (str(label).partition(" ") for label in labels):
        net[table].loc[int(index), "in_service"] = True
    for k in branches:
        table = net[own.table[k]]
        table.loc[table.index[own.row[k]], "in_service"] = True
    return case_from_net(base.name, net)


def _data_in_service(
    data: CaseData, labels: Collection[Label], branches: Collection[int]
) -> CaseData:
    if returning := [label for label in labels if label in data.out_of_service]:
        assert data.read_with is not None
        again = data.read_with(returning)
        about_file = (note for note in data.notes if note.code.startswith("saved_voltages"))
        data = replace(again, name=data.name, notes=(*again.notes, *about_file))
    if data.network is None or not branches:
        return data
    own, buses = data.network.branches, data.network.buses
    in_service = own.in_service.copy()
    in_service[list(branches)] = True
    in_service &= buses.in_service[own.from_bus] & buses.in_service[own.to_bus]
    return replace(
        data, network=replace(data.network, branches=replace(own, in_service=in_service))
    )


def _on_network(case: Case, prepared: Prepared) -> Case:
    """Without the units that no slack reaches."""
    case = replace(case.with_units(prepared.supplied), notes=(*case.notes, *prepared.notes))
    return case.with_network(prepared.network)


@contextmanager
def _naming(name: str) -> Iterator[Any]:
    try:
        yield
    except InputError as error:
        raise error.within(name) from None
