"""A case as read from files, before any network is built from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.types import Bools, Floats, FlowLimitKind, Ints, Label


@dataclass(frozen=True, eq=False)
class BusData:
    """One entry per bus. Unknown values and absent limits are NaN."""

    labels: tuple[Label, ...]
    in_service: Bools
    vn_kv: Floats
    p_load_mw: Floats
    q_load_mvar: Floats
    p_shunt_mw: Floats
    """Consumed at 1 pu, as MATPOWER's Gs."""
    q_shunt_mvar: Floats
    """Injected at 1 pu, as MATPOWER's Bs."""
    vm_min_pu: Floats
    vm_max_pu: Floats
    vm_pu: Floats
    """With `va_degree`, a stored solution or starting point."""
    va_degree: Floats


@dataclass(frozen=True, eq=False)
class BranchData:
    """MATPOWER's branch model: a pi section behind an ideal transformer at the from bus."""

    labels: tuple[Label, ...]
    in_service: Bools
    from_bus: Ints
    """Position among the buses, as is `to_bus`."""
    to_bus: Ints
    r_pu: Floats
    x_pu: Floats
    b_pu: Floats
    tap: Floats
    """1 where there is none."""
    shift_degree: Floats
    limit: Floats
    """NaN where there is none."""
    limit_kind: FlowLimitKind


@dataclass(frozen=True, eq=False)
class SiteData:
    """Where and how each unit of the fleet joins the network."""

    bus: Ints
    """Position among the buses."""
    vm_pu: Floats
    """The set-point, the same for all units of a bus; NaN for one that injects `q_mvar`."""
    p_mw: Floats
    """Stock output; NaN where none is given."""
    q_mvar: Floats
    q_min_mvar: Floats
    q_max_mvar: Floats
    slack: Bools
    """The units that the file marks. An island with none takes its first that holds a voltage."""


@dataclass(frozen=True, eq=False)
class NetworkData:
    base_mva: float
    buses: BusData
    branches: BranchData
    sites: SiteData


@dataclass(frozen=True, eq=False)
class Profile:
    """Demand over time. It gives `demand_mw`, or `load_scale`, or single loads."""

    labels: tuple[Label, ...]
    """Period numbers, or ISO time stamps."""
    hours: Floats
    demand_mw: Floats | None = None
    load_scale: Floats | None = None
    q_scale: Floats | None = None
    load_p_mw: Mapping[Label, Floats] = field(default_factory=dict)
    """By load: its index in a pandapower net, and its bus otherwise. As is `load_q_mvar`."""
    load_q_mvar: Mapping[Label, Floats] = field(default_factory=dict)
    available_mw: Mapping[Label, Floats] = field(default_factory=dict)
    """By unit: the most that it can give in each period; NaN where it is not limited."""

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True, eq=False)
class CaseData:
    """The fleet holds the units in service; `notes` names the others."""

    name: str
    fleet: Fleet
    demand_mw: float | None = None
    """For a case without a network."""
    loss: LossFormula | None = None
    network: NetworkData | None = None
    profile: Profile | None = None
    uncosted: tuple[Label, ...] = ()
    """Units that can move but have no cost. Dispatch refuses them; a power flow does not."""
    notes: tuple[str, ...] = ()
    """What the user should read beside every result: caveats, and what was left out."""
