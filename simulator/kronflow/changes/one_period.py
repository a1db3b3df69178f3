"""Derive a case from resolved elements: its islands, the fleet that runs, its demand and notes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kronflow.changes.of_period import following_the_load
from kronflow.changes.resolve import Resolved, resolve
from kronflow.grid import unapplied
from kronflow.grid.case import Case, Equipped, Origin, loss_fields
from kronflow.model.change import Change
from kronflow.model.errors import Diagnosis, InfeasibleError, InputError
from kronflow.model.loss import LossBands, LossFormula
from kronflow.model.types import Ints
from kronflow.model.wording import Note, naming

_DERIVED = (
    "fleet",
    "demand_mw",
    "network",
    "loss",
    "loss_bands",
    "load_factors",
    "uncosted",
    "notes",
)
"""The fields of a case that changes decide. The others are settings, and stay as they are."""


def with_changes(case: Case, changes: Sequence[Change], known: Equipped | None = None) -> Case:
    """The case's base with its earlier changes and these, resolved together."""
    if not changes:
        return with_current_notes(case)
    origin = case.history()
    changes = (*origin.changes, *changes)
    resolved = resolve(origin.base, changes, before=known or origin.equipped)
    whole, units = _in_service(resolved)
    derived = (
        whole if resolved.loss_change is None else _without_network(whole, resolved.loss_change)
    )
    fields = {name: getattr(derived, name) for name in _DERIVED}
    case = replace(case, **{**fields, **resolved.settings})
    origin = Origin(origin.base, changes, resolved.equipped, units, whole.network, case.contents())
    return with_current_notes(replace(case, origin=origin))


def with_current_notes(case: Case) -> Case:
    """What a study leaves unapplied depends on its settings, so those notes are found anew."""
    stale = {*unapplied.CODES, *(["unit_at_load_bus"] if case.opf else [])}
    notes = [note for note in case.notes if note.code not in stale]
    return replace(case, notes=(*notes, *unapplied.unapplied_notes(case)))


def _in_service(resolved: Resolved) -> tuple[Case, Ints]:
    """The case with only the units that run, and their positions among all units."""
    case, loads, notes = resolved.case, resolved.loads, [*resolved.case.notes, *resolved.notes]
    running, demand_mw = resolved.in_service["unit"][0], float(loads.unplaced_mw[0])
    if (network := case.network) is not None:
        if not np.array_equal(loads.mva[0], network.loads.mva):
            network = network.with_loads(loads.mva[0])
        if not np.array_equal(loads.outputs_mva[0], network.fixed_outputs.mva):
            network = network.with_fixed_outputs(loads.outputs_mva[0])
        statuses = [resolved.in_service[kind][0] for kind in ("unit", "branch", "DC line")]
        if not all(status.all() for status in statuses):
            from kronflow.grid import outages, supply

            found = supply.find_supply(
                network,
                case.fleet,
                supply.InService(*statuses),
                needs_voltage_control=resolved.loss_change is None,
            )
            outages.require_some_supply(network, found)
            clauses = outages.consequences(network, case.fleet, found)
            notes += [Note("outage", clause) for clause in clauses]
            network, running = outages.energised(network, case.fleet, found), found.units
        demand_mw += network.demand_mw
    case = replace(
        case,
        network=network,
        demand_mw=None if np.isnan(demand_mw) else demand_mw,
        load_factors=loads.factors,
        notes=tuple(notes),
    )
    if not running.any():
        diagnosis = Diagnosis("capacity", shortfall_mw=case.demand_mw)
        raise InfeasibleError("After this outage no unit is left.", diagnosis=diagnosis)
    units = np.flatnonzero(running)
    case = case.with_units(units)
    if resolved.outputs_follow_load and network is not None:
        case = replace(case, network=following_the_load(network, case.fleet))
    return case, units


def _without_network(case: Case, change: Change) -> Case:
    """The demand stays that of the loads that the network supplies."""
    notes, formula = [*case.notes], None if change.quantity == "ignore" else _formula(case, change)
    if (network := case.network) is not None:
        why = "losses are ignored" if formula is None else "a loss formula stands in for it"
        words = (
            f"The network and its limits are left out, as {why}. To check the dispatch on the "
            "network, use audit."
        )
        notes += [Note("network_left_out", words), *network.unsupplied_notes()]
        if (count := len(network.islands)) > 1:
            words = (
                f"The {count} islands of the network are dispatched as one, so power crosses "
                "where no AC branch can carry it. Dispatch on the network, or each island alone."
            )
            notes.append(Note("islands_joined", words))
    return replace(case, network=None, **loss_fields(formula), notes=tuple(notes))


def _formula(case: Case, change: Change) -> LossFormula | LossBands:
    """The terms of the units that run."""
    labels, formula = change.value
    if labels == case.fleet.labels:
        return formula
    position = {label: k for k, label in enumerate(labels)}
    if missing := [label for label in case.fleet.labels if label not in position]:
        lacks = naming(missing, " It has no terms for [unit|units] {}.") if labels else ""
        raise InputError(
            f"The loss formula was derived for other units than those of {case.name}.{lacks}"
        )
    return formula.take(np.array([position[label] for label in case.fleet.labels]))
