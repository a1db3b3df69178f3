"""Penalty factors and incremental losses of every bus."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from kronflow.grid import sensitivity
from kronflow.grid.case import Case
from kronflow.grid.network import Network
from kronflow.grid.power_flow import Flow
from kronflow.model.display import (
    Block,
    Facts,
    Listing,
    Presentable,
    Title,
    note_remarks,
    with_names,
)
from kronflow.model.errors import ConvergenceError
from kronflow.model.table import Column, Table, frame_of
from kronflow.model.types import Floats, Label
from kronflow.model.wording import Note
from kronflow.network.further_slacks import further_slacks
from kronflow.network.prices import reference_weights, reference_words
from kronflow.network.state import IslandState
from kronflow.studies.load import Source, prepare_study
from kronflow.studies.loss_factors import LossFactors, loss_factors
from kronflow.studies.operating_point import operating_point, point_in_words, without_base_case
from kronflow.studies.registry import documented


@dataclass(frozen=True, eq=False, repr=False)
class PenaltyFactors(Presentable):
    """The incremental loss is the MW lost per MW injected at a bus and taken out at the reference.

    The penalty factor is 1 / (1 - incremental loss).
    """

    kind = "factors"
    case: str
    at: str
    reference: Label
    jacobian_kind: str
    loss_mw: float
    largest_error: float | None
    """For the fast-decoupled Jacobian: how far its factors are from the exact ones."""
    bus_table: Table
    unit_table: Table
    notes: tuple[Note, ...]
    make_jacobian: Callable[[], pd.DataFrame]

    buses = frame_of("bus_table")
    units = frame_of("unit_table")

    @cached_property
    def jacobian(self) -> pd.DataFrame:
        """In per unit and radians, sparse. Rows are ("p" or "q", bus), columns ("va" or "vm", bus).

        The slack's P row is included. The fast-decoupled one has only the p-va and q-vm blocks.
        """
        return self.make_jacobian()

    def tables(self) -> dict[str, Table]:
        return {"buses": self.bus_table, "units": self.unit_table}

    def _fields(self) -> dict[str, Any]:
        names = ("case", "at", "reference", "loss_mw", "largest_error", "notes")
        fields = {name: getattr(self, name) for name in names}
        return {**fields, "jacobian": self.jacobian_kind, **self.tables()}

    def blocks(self) -> list[Block]:
        factors = {
            "incremental_loss": ("incr. loss MW/MW", ".5f"),
            "penalty_factor": ("penalty factor", ".5f"),
        }
        units = {"unit": ("unit", ""), "bus": ("bus", ""), "p_mw": ("output MW", ".3f")}
        buses = {
            "bus": ("bus", ""),
            "vm_pu": ("voltage pu", ".4f"),
            "va_degree": ("angle deg", ".3f"),
        }
        facts = [
            ("Reference", reference_words(self.reference)),
            ("Jacobian", self.jacobian_kind),
            ("Loss", self.amount(self.loss_mw)),
        ]
        if self.largest_error is not None:
            facts.append(("Error", f"up to {self.largest_error:.5f} against the exact factors"))
        return [
            Title(f"{self.case}: penalty factors at {point_in_words(self.at)}"),
            _by_factor(self.unit_table, units | factors, "Units"),
            _by_factor(self.bus_table, buses | factors, "Buses"),
            Facts(facts),
            *note_remarks(self.notes),
        ]


def _by_factor(table: Table, shown: dict[str, tuple[str, str]], caption: str) -> Listing:
    """Of a long table, the rows with the lowest and the highest factors."""
    if len(table) > Listing.most:
        factors = np.asarray(table["penalty_factor"])
        order = np.argsort(factors)[: np.isfinite(factors).sum()]
        caption = f"{caption} with the lowest and highest factors, of {len(table):,}"
        table = table.take(order if len(order) <= 8 else np.r_[order[:4], order[-4:]])
    return Listing(table, with_names(table, shown), caption)


@documented("factors")
def penalty_factors(case: Source, **options: Any) -> PenaltyFactors | LossFactors:
    """Compute the incremental loss and the penalty factor of every bus and unit.

    The incremental loss is the change in loss per MW that is injected at a bus and taken out at the
    `reference`. The penalty factor is 1 / (1 - incremental loss).

    Args:
        case: A file, a name, a pandapower net, or anything else that `load` takes. It need
            not be solved.

    Returns:
        The tables `buses` and `units`, and the power flow's `jacobian` as a sparse DataFrame. With
        a `profile`, the marginal loss factors over time instead, in the tables `buses`, `units`,
        `loads` and `fixed_outputs`.
    """
    prepared, given = prepare_study("factors", case, options)
    if given.profile is not None:
        return loss_factors(prepared, given)
    network = prepared.require_network("finding penalty factors")
    weights = reference_weights(network, given.reference)
    states, words, notes = _point(prepared, given.at)
    flows, decoupled = [state.point.flow for state in states], given.decoupled

    def by_bus(delivery_of: Callable[[Flow], Floats]) -> Floats:
        parts = [delivery_of(flow) for flow in flows]
        by_node = network.by_node([d / (w @ d) for d, w in zip(parts, weights, strict=True)])
        return by_node[network.bus_node]

    exact = by_bus(sensitivity.delivery)
    delivery = by_bus(sensitivity.decoupled_delivery) if decoupled else exact
    v = network.by_node([flow.v for flow in flows])
    p_mw = network.by_unit([state.point.p_mw for state in states])
    factors = {"incremental_loss": 1 - delivery, "penalty_factor": 1 / delivery}
    buses: dict[str, Column] = {
        "bus": network.bus_labels,
        "vm_pu": np.abs(v[network.bus_node]),
        "va_degree": np.angle(v[network.bus_node], deg=True),
    }
    units: dict[str, Column] = {
        "unit": prepared.fleet.labels,
        "bus": network.unit_bus_labels,
        "p_mw": p_mw,
        **{name: column[network.unit_bus] for name, column in factors.items()},
    }
    return PenaltyFactors(
        case=prepared.name,
        at=words,
        reference=given.reference,
        jacobian_kind=given.jacobian,
        loss_mw=float(p_mw.sum()) - network.demand_at(v),
        largest_error=float(np.nanmax(np.abs(1 / delivery - 1 / exact))) if decoupled else None,
        bus_table=Table(buses | factors | network.element_names("bus")),
        unit_table=Table(units | prepared.fleet.descriptions()),
        notes=(*prepared.notes, *network.unsupplied_notes(), *notes),
        make_jacobian=partial(_labelled_jacobian, network, states, decoupled),
    )


def _point(case: Case, at: Any) -> tuple[list[IslandState], str, list[Note]]:
    shared = further_slacks(case.require_network("penalty factors")).any() and not case.uncosted
    if at is not None or case.opf or shared or without_base_case(case):
        return *operating_point(case, "optimum" if at is None else at), []
    try:
        return *operating_point(case, "stock"), []
    except ConvergenceError:
        if case.uncosted:
            raise
        note = Note(
            "no_stock_flow", "The base case has no power flow solution, so the optimum is used."
        )
        return *operating_point(case, "optimum"), [note]


def _labelled_jacobian(
    network: Network, states: Sequence[IslandState], decoupled: bool
) -> pd.DataFrame:
    matrices, rows, columns = [], [], []
    for state in states:
        island, flow = state.island, state.point.flow
        equations, free = flow.equations, flow.equations.free
        names = [
            f"hidden {node}" if label is None else label
            for node, label in zip(island.nodes, island.node_labels, strict=True)
        ]
        turning = np.delete(np.arange(len(names)), island.circuit.reference)
        by_angle, by_magnitude = (
            sparse.csr_array(flow.jacobian()[:, places])
            for places in (equations.angle_at[turning], equations.magnitude_at[free])
        )
        by_magnitude = by_magnitude @ sparse.diags_array(1 / np.abs(flow.v[free]))
        p, q = equations.angle_at, equations.magnitude_at[free]
        coupling = 0.0 if decoupled else 1.0
        blocks = [
            [by_angle[p], coupling * by_magnitude[p]],
            [coupling * by_angle[q], by_magnitude[q]],
        ]
        matrices.append(sparse.block_array(blocks) / network.base_mva)
        rows += [("p", name) for name in names] + [("q", names[node]) for node in free]
        columns += [("va", names[node]) for node in turning]
        columns += [("vm", names[node]) for node in free]
    matrix = sparse.csc_matrix(sparse.block_diag(matrices))
    matrix.eliminate_zeros()
    index, header = (pd.MultiIndex.from_tuples(t, names=["kind", "bus"]) for t in (rows, columns))
    return pd.DataFrame.sparse.from_spmatrix(matrix, index, header).fillna(0.0)
