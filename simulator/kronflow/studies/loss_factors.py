"""Loss factors over a profile, and each element's share of its losses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from kronflow.grid import sensitivity
from kronflow.grid.case import Case
from kronflow.grid.injections import summed_at
from kronflow.grid.network import Network
from kronflow.grid.power_flow import Flow
from kronflow.model.display import Block, Facts, Listing, Presentable, Title, note_remarks
from kronflow.model.options import StudyOptions
from kronflow.model.table import Column, Table, frame_of
from kronflow.model.types import Floats, Ints, Label
from kronflow.model.wording import Note
from kronflow.network.prices import reference_weights, reference_words
from kronflow.studies.profile_points import profile_points

_PERIODS_AT_ONCE = 256
_ROWS_SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class LossFactors(Presentable):
    """A loss factor is 1 less the incremental loss: the MW that reach the reference per MW."""

    kind = "loss factors"
    case: str
    at: str
    reference: Label
    jacobian_kind: str
    periods: int
    hours: float
    loss_mwh: float
    """In the AC network. A DC line's own loss is not shared out."""
    bus_table: Table
    unit_table: Table
    load_table: Table
    fixed_output_table: Table
    notes: tuple[Note, ...]

    buses = frame_of("bus_table")
    units = frame_of("unit_table")
    loads = frame_of("load_table")
    fixed_outputs = frame_of("fixed_output_table")

    @property
    def loss_mw(self) -> float:
        """The mean over time."""
        return self.loss_mwh / self.hours

    @cached_property
    def in_kilo(self) -> bool:
        return bool(0 < np.abs(self.load_table["energy_mwh"]).sum() / self.hours < 1)

    def tables(self) -> dict[str, Table]:
        tables = {"buses": self.bus_table, "units": self.unit_table, "loads": self.load_table}
        return tables | {"fixed_outputs": self.fixed_output_table}

    def _fields(self) -> dict[str, Any]:
        names = ("case", "at", "reference", "periods", "hours", "loss_mw", "loss_mwh", "notes")
        fields = {name: getattr(self, name) for name in names}
        return {**fields, "jacobian": self.jacobian_kind, **self.tables()}

    def blocks(self) -> list[Block]:
        shown = {
            "bus": ("bus", ""),
            "energy_mwh": ("energy MWh", ".1f"),
            "loss_factor": ("loss factor", ".5f"),
            "min_loss_factor": ("lowest", ".4f"),
            "max_loss_factor": ("highest", ".4f"),
            "loss_percent": ("% of loss", ".2f"),
        }
        blocks: list[Block] = [Title(f"{self.case}: loss factors at {self.at}")]
        for caption, table in list(self.tables().items())[1:]:
            words, label = caption.replace("_", " ").capitalize(), next(iter(table.columns))
            if len(table) > _ROWS_SHOWN:
                table = table.largest_first(np.abs(table["loss_mwh"]))
                words += ", by their share of the loss"
            if len(table):
                blocks.append(Listing(table, {label: (label, ""), **shown}, words, _ROWS_SHOWN))
        means = np.asarray(self.bus_table["loss_factor"])
        facts = [
            ("Reference", reference_words(self.reference)),
            ("Periods", f"{self.periods:,}, of {self.hours:,.10g} h in all"),
            ("Loss", self.amount(self.loss_mwh, "MWh")),
            ("Buses", f"{np.nanmin(means):.5f} to {np.nanmax(means):.5f}, as means over time"),
        ]
        return [*blocks, Facts(facts), *note_remarks(self.notes)]


class _Account:
    """Sums over time for one group of elements, whose power counts as an injection.

    They are its energy, its energy without sign (`volume`), that volume times the loss factor, and
    its energy times the incremental loss.
    """

    def __init__(self, labels: Sequence[Label], bus: Ints, node: Ints) -> None:
        self.labels, self.bus, self.node = labels, bus, node
        self.energy, self.volume, self.weighted, self.incremental = np.zeros((4, len(labels)))

    def add(self, hours: Floats, p_mw: Floats, factors: Floats) -> None:
        """A factor is NaN where there is no supply, and no power counts there."""
        own = factors[:, self.node]
        p_mw, own = np.where(np.isnan(own), 0.0, p_mw), np.nan_to_num(own)
        self.energy += hours @ p_mw
        self.volume += hours @ np.abs(p_mw)
        self.weighted += hours @ (np.abs(p_mw) * own)
        self.incremental += hours @ (p_mw * (1 - own))


def loss_factors(case: Case, options: StudyOptions) -> LossFactors:
    reference_weights(case.require_network("finding loss factors"), options.reference)
    points = profile_points(case, options)
    case = points.timeline.case
    network = case.require_network("finding loss factors")
    finder_of = lru_cache(maxsize=1)(partial(_factor_finder, options=options))
    island_of = network.by_node(
        [np.full(len(i.nodes), float(k)) for k, i in enumerate(network.islands)]
    )
    timeline, hours = points.timeline, points.timeline.horizon.hours
    loads, fixed = network.loads, network.fixed_outputs
    accounts = (
        _Account(case.fleet.labels, network.unit_bus, network.unit_node),
        _Account(loads.labels, loads.bus, loads.node),
        _Account(fixed.labels, fixed.bus, fixed.node),
    )
    total, supplied_h = np.zeros((2, network.size + 1))
    loss_mwh = np.zeros(len(network.islands))
    least, most = np.full(network.size + 1, np.nan), np.full(network.size + 1, np.nan)
    for rows in np.array_split(np.arange(len(hours)), -(-len(hours) // _PERIODS_AT_ONCE)):
        p_mw = np.empty((len(rows), len(case.fleet)))
        factors, vm_pu = np.full((2, len(rows), network.size + 1), np.nan)
        for k, (t, (p_mw[k], flows)) in enumerate(zip(rows, points.periods, strict=False)):
            left = timeline.topology(t).network
            factors_of = finder_of(left)
            for number, (island, flow) in enumerate(zip(left.islands, flows, strict=True)):
                factors[k, island.nodes] = factors_of(number, flow, timeline.loads_mva[t].real)
                vm_pu[k, island.nodes] = np.abs(flow.v)
                loss_mwh[int(island_of[island.nodes[0]])] += hours[t] * flow.network_loss_mw
        taken = loads.at_voltages(timeline.loads_mva[rows], vm_pu).real
        given = timeline.fixed_outputs_mva(rows).real
        for account, injected in zip(accounts, (p_mw, -taken, given), strict=True):
            account.add(hours[rows], injected, factors)
        total += hours[rows] @ np.nan_to_num(factors)
        supplied_h += hours[rows] @ ~np.isnan(factors)
        least = np.fmin(least, np.fmin.reduce(factors))
        most = np.fmax(most, np.fmax.reduce(factors))

    mean = total / np.where(supplied_h > 0, supplied_h, np.nan)
    scale = _scale_to_true_loss(network, accounts, loss_mwh)

    def spread(node: Ints, factor: Floats) -> dict[str, Column]:
        return {
            "loss_factor": factor,
            "min_loss_factor": least[node],
            "max_loss_factor": most[node],
        }

    def table(label: str, account: _Account, sign: float) -> Table:
        node, volume = account.node, account.volume
        factor = np.divide(account.weighted, volume, out=mean[node], where=volume > 0)
        share_mwh = np.nan_to_num(scale[node]) * account.incremental + 0.0
        return Table(
            {
                label: account.labels,
                "bus": [network.bus_labels[bus] for bus in account.bus],
                "energy_mwh": sign * account.energy + 0.0,
                **spread(node, factor),
                "loss_mwh": share_mwh,
                "loss_percent": 100 * share_mwh / (loss_mwh.sum() or np.nan),
            }
        )

    notes = points.notes
    dc_mwh = sum(account.energy.sum() for account in accounts) - loss_mwh.sum()
    if len(network.dc_lines) and abs(dc_mwh) > 1e-6 * hours.sum():
        words = (
            f"DC lines lose a further {dc_mwh:.6g} MWh. The loss factors assume fixed DC "
            "transfers, so this loss is not allocated."
        )
        notes = (*notes, Note("dc_loss_unshared", words))
    return LossFactors(
        case=case.name,
        at=points.at,
        reference=options.reference,
        jacobian_kind=options.jacobian,
        periods=len(hours),
        hours=float(hours.sum()),
        loss_mwh=float(loss_mwh.sum()),
        bus_table=Table(
            {"bus": network.bus_labels, **spread(network.bus_node, mean[network.bus_node])}
        ),
        unit_table=table("unit", accounts[0], 1),
        load_table=table("load", accounts[1], -1),
        fixed_output_table=table("element", accounts[2], 1),
        notes=notes,
    )


def _factor_finder(
    network: Network, options: StudyOptions
) -> Callable[[int, Flow, Floats], Floats]:
    """From an island's number, its flow and the MW of all loads, to its factors by node."""
    weights = reference_weights(network, options.reference)
    by_load = str(options.reference).lower() in ("load", "load-weighted")
    delivery_of = sensitivity.decoupled_delivery if options.decoupled else sensitivity.delivery

    def factors(number: int, flow: Flow, loads_mw: Floats) -> Floats:
        delivery, weight = delivery_of(flow), weights[number]
        if by_load:
            own = summed_at(network.loads.node, loads_mw, network.size).real.clip(0)
            own = own[network.islands[number].nodes]
            weight = own / own.sum() if own.any() else weight
        return delivery / (weight @ delivery)

    return factors


def _scale_to_true_loss(network: Network, accounts: Sequence[_Account], loss_mwh: Floats) -> Floats:
    """By node: what turns its island's incremental losses into shares that sum to its true loss."""
    by_node = sum(summed_at(a.node, a.incremental, network.size).real for a in accounts)
    parts = []
    for island, true_mwh in zip(network.islands, loss_mwh, strict=True):
        summed = float(np.asarray(by_node)[island.nodes].sum())
        parts.append(np.full(len(island.nodes), true_mwh / summed if summed else 0.0))
    return network.by_node(parts)
