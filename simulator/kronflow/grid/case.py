"""A case prepared once, to be solved many times."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from kronflow.model.data import Profile
from kronflow.model.errors import InputError, name_some
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossBands, LossFormula
from kronflow.model.options import DEFAULT_OPTIONS, ReadOptions
from kronflow.model.types import Label
from kronflow.model.wording import Note

if TYPE_CHECKING:
    from kronflow.grid.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """Units and a demand, with a network, a loss formula or neither. It never changes."""

    name: str
    fleet: Fleet
    demand_mw: float | None
    network: Network | None = None
    loss: LossFormula | None = None
    loss_bands: LossBands | None = None
    """If there are any, `loss` is the formula of the band that holds `demand_mw`."""
    profile: Profile | None = None
    load_factors: tuple[float, float] | None = (1.0, 1.0)
    """What the user scaled P and Q by, which holds for profiles too; None after a set demand."""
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

    def __post_init__(self) -> None:
        if self.opf:  # It holds the reactive limits itself, with no set-point to give up.
            object.__setattr__(self, "enforce_q_limits", False)
        if self.loss_bands is not None:
            object.__setattr__(self, "loss", self.loss_bands.at(self.demand_mw or 0.0))

    def __repr__(self) -> str:
        parts = [f"{len(self.fleet)} units"]
        if self.network is not None:
            parts.append(f"{len(self.network.bus_labels)} buses")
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
                f"{self.name}: unit {name_some(self.uncosted)} can be dispatched but has no cost. "
                "Give it one (zero is allowed; --units takes a table), or fix its output.",
                elements=self.uncosted,
            )

    def with_network(self, network: Network) -> Case:
        return replace(self, network=network, demand_mw=network.demand_mw)


def scale_for_demand(case: Case, demand_mw: float) -> float:
    """The factor on a network's loads that gives this demand."""
    network = case.require_network("scaling the loads")
    scalable_mw = float(network.loads.mva.real[network.loads.node >= 0].sum())
    if scalable_mw <= 0:
        raise InputError(f"{case.name} has no loads to scale to a demand of {demand_mw:g} MW.")
    scale = 1 + (demand_mw - network.demand_mw) / scalable_mw
    if scale < -1e-12:
        floor = network.demand_mw - scalable_mw
        raise InputError(
            f"{case.name} has a demand of {floor:g} MW with no load at all; ask for more."
        )
    return scale
