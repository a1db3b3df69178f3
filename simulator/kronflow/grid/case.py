"""A case prepared once, to be solved many times."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kronflow.model.change import Change
from kronflow.model.data import Profile
from kronflow.model.errors import InputError
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossBands, LossFormula
from kronflow.model.number_formats import counted
from kronflow.model.options import DEFAULT_OPTIONS, ReadOptions
from kronflow.model.types import Ints, Label
from kronflow.model.wording import Note, naming

if TYPE_CHECKING:
    from kronflow.grid.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """The input of a study: units and a demand, with a network, a loss formula or neither.

    Make one with `load`. It never changes, so options such as `load_scale` apply to a copy.
    """

    name: str
    fleet: Fleet
    demand_mw: float | None
    network: Network | None = None
    loss: LossFormula | None = None
    loss_bands: LossBands | None = None
    """If there are any, `loss` is the formula of the band that holds `demand_mw`."""
    profile: Profile | None = None
    load_factors: tuple[float, float] | None = (1.0, 1.0)
    """The user's factors on P and Q, which apply to profiles too; None after a set demand."""
    line_limits: bool = True
    enforce_q_limits: bool = False
    opf: bool = False
    uncosted: tuple[Label, ...] = ()
    notes: tuple[Note, ...] = ()
    reading: ReadOptions = DEFAULT_OPTIONS
    """How to read further tables that go with this case."""
    emission_price: float | None = None
    emission_cap: float | None = None
    reserve_mw: float | None = None
    source: Any = None
    """The net or the `CaseData` that it was read from. Only a base case keeps it."""
    origin: Origin | None = None
    """What it was derived from. Read it through `history`."""

    def __post_init__(self) -> None:
        # The AC optimal power flow enforces reactive limits itself, with no set-point to give up.
        if self.opf or self.network is None:
            object.__setattr__(self, "enforce_q_limits", False)
        if self.loss_bands is not None:
            object.__setattr__(self, "loss", self.loss_bands.at(self.demand_mw or 0.0))

    def __repr__(self) -> str:
        parts = [counted(len(self.fleet), "unit")]
        if self.network is not None:
            parts.append(counted(len(self.network.bus_labels), "bus", "buses"))
        if self.demand_mw is not None:
            parts.append(f"{self.demand_mw:.6g} MW")
        return f"<kronflow case {self.name}: {', '.join(parts)}>"

    @property
    def dc_labels(self) -> list[Label]:
        return [] if self.network is None else self.network.dc_lines.labels.tolist()

    def require_network(self, purpose: str) -> Network:
        if self.network is None:
            raise InputError(f"{self.name} has no network, and {purpose} needs one.")
        return self.network

    def require_demand(self) -> float:
        if self.demand_mw is None:
            hint = ", or schedule its profile" if self.profile else ""
            raise InputError(f"{self.name} has no demand. Give one with --demand MW{hint}.")
        return self.demand_mw

    def require_costs(self) -> None:
        if self.uncosted:
            raise InputError(
                naming(
                    self.uncosted,
                    "{case}: [unit|units] {} can be dispatched but [has|have] no cost. Give "
                    "[it|each] one (zero is allowed; --units takes a table), or fix its output.",
                    case=self.name,
                ),
                elements=self.uncosted,
            )

    def with_network(self, network: Network) -> Case:
        return replace(self, network=network, demand_mw=network.demand_mw)

    def with_units(self, units: Ints) -> Case:
        """With only these units in the fleet and in the loss formula. The network is as it was."""
        if len(units) == len(self.fleet):
            return self
        fleet, losses = self.fleet.take(units), self.loss_bands or self.loss
        kept = set(fleet.labels)
        uncosted = tuple(label for label in self.uncosted if label in kept)
        return replace(
            self, fleet=fleet, uncosted=uncosted, **loss_fields(losses and losses.take(units))
        )

    def contents(self) -> tuple[Any, ...]:
        return self.fleet, self.network, self.loss_bands or self.loss, self.uncosted, self.demand_mw

    def history(self) -> Origin:
        """The base case and the changes that give this case.

        A case that a program has edited with `dataclasses.replace` is a base case itself, unless
        only the data of its units differ.
        """
        origin = self.origin
        if origin is not None and origin.contents[1:] == self.contents()[1:]:
            if self.fleet is origin.contents[0]:
                return origin
            if self.fleet.labels == origin.contents[0].labels:
                return replace(
                    origin, changes=(*origin.changes, Change("unit", "fleet", self.fleet))
                )
        return Origin.unchanged(replace(self, origin=None))


@dataclass(frozen=True, eq=False)
class Equipped:
    """A base case with every unit that its changes add or put in service, and their data."""

    case: Case
    returning: tuple[frozenset[Label], frozenset[int]] = (frozenset(), frozenset())
    """What its file has out of service: elements by label, and branches by position."""
    tables: tuple[Change, ...] = ()


@dataclass(frozen=True, eq=False)
class Origin:
    """How a case was derived: its base case and the changes to it."""

    base: Case
    changes: tuple[Change, ...]
    equipped: Equipped
    units: Ints
    """The positions of the derived case's units among those of `equipped`."""
    network: Network | None
    """That of the derived case, even if its studies leave the network out."""
    contents: tuple[Any, ...]
    """Those of the derived case, which show whether it has been edited since."""

    @classmethod
    def unchanged(cls, base: Case) -> Origin:
        units = np.arange(len(base.fleet))
        return cls(base, (), Equipped(base), units, base.network, base.contents())


def loss_fields(loss: LossFormula | LossBands | None) -> dict[str, Any]:
    banded = isinstance(loss, LossBands)
    return {"loss": None if banded else loss, "loss_bands": loss if banded else None}
