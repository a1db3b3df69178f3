"""A case as read from files, before any network is built from it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from kronflow.model.costs import Costs
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossBands, LossFormula
from kronflow.model.types import Bools, Complexes, Floats, FlowLimitKind, Ints, Label, NamedLabels
from kronflow.model.wording import Note

_Table = TypeVar("_Table", bound="BusData | BranchData | SiteData")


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
    names: tuple[str, ...] | None = None
    areas: tuple[Label | None, ...] | None = None
    current_load_mva: Complexes | None = None
    """With `impedance_load_mva`, the parts of the load that go with the voltage and its square."""
    impedance_load_mva: Complexes | None = None

    @property
    def named_labels(self) -> NamedLabels:
        return NamedLabels(
            self.labels, {k: name for k, name in enumerate(self.names or ()) if name}
        )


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
    emergency_limit: Floats | None = None
    """The limit after an outage, of the same kind as `limit`; NaN where there is none."""
    angle_min_degree: Floats | None = None
    """With `angle_max_degree`, bounds on the from bus's angle less the to bus's; NaN for none."""
    angle_max_degree: Floats | None = None
    names: tuple[str, ...] | None = None
    from_shunt_pu: Complexes | None = None
    """With `to_shunt_pu`, an admittance at one end of the pi section, beside half of `b_pu`."""
    to_shunt_pu: Complexes | None = None


@dataclass(frozen=True)
class CapabilityCurve:
    """A unit's reactive limits at two outputs. Each limit is the line through its two points."""

    p_mw: tuple[float, float]
    q_min_mvar: tuple[float, float]
    q_max_mvar: tuple[float, float]


@dataclass(frozen=True, eq=False)
class SiteData:
    """Where and how each unit of the fleet joins the network."""

    bus: Ints
    """Position among the buses."""
    vm_pu: Floats
    """The set-point, the same for all units of a bus; NaN for one that injects `q_mvar`."""
    p_mw: Floats
    """The output in the base case; NaN where none is given."""
    q_mvar: Floats
    q_min_mvar: Floats
    q_max_mvar: Floats
    slack: Bools
    """Those that the file marks. An island with none takes its first voltage-controlling unit."""
    q_costs: Costs | None = None
    """The cost per hour of each unit's reactive power."""
    capability: Mapping[int, CapabilityCurve] = field(default_factory=dict)
    """By the unit's position. It applies in addition to the fixed reactive limits."""
    q_per_p: Floats | None = None
    """The fixed Q/P ratio of a dispatchable load; NaN for every other unit."""


@dataclass(frozen=True, eq=False)
class DcLineData:
    """The DC lines in service. `p_mw` leaves the from bus, and the to bus gets it less the loss.

    The loss is `loss_mw + loss_fraction * p_mw`, with its sign, as in MATPOWER. Arrays of shape
    (2, lines) hold the from end and then the to end. Absent limits are NaN.
    """

    labels: tuple[Label, ...]
    from_bus: Ints
    to_bus: Ints
    p_mw: Floats
    p_min_mw: Floats
    p_max_mw: Floats
    loss_mw: Floats
    loss_fraction: Floats
    vm_pu: Floats
    """Set-points, (2, lines). A unit that controls the voltage at either bus has the same one."""
    q_min_mvar: Floats
    """With `q_max_mvar`, the range of what each end injects, (2, lines)."""
    q_max_mvar: Floats
    costs: Costs | None = None
    """Cost per hour of `p_mw`."""


def with_rows(table: _Table, **columns: Any) -> _Table:
    """A table with more rows. The first column says how many, and those not given are blank."""
    count, longer = len(next(iter(columns.values()))), dict[str, Any]()
    for name, own in vars(table).items():
        if isinstance(own, tuple):
            longer[name] = (*own, *columns.get(name, ["" if name == "names" else None] * count))
        elif isinstance(own, np.ndarray):
            blank = 0 if np.iscomplexobj(own) else np.nan
            longer[name] = np.append(own, np.broadcast_to(columns.get(name, blank), count))
    return replace(table, **longer)


@dataclass(frozen=True, eq=False)
class NetworkData:
    base_mva: float
    buses: BusData
    branches: BranchData
    sites: SiteData
    dc_lines: DcLineData | None = None
    solved_buses: int = 0
    """The voltages of this many buses, from the first, should be a power flow solution."""


@dataclass(frozen=True, eq=False)
class Profile:
    """Demand over time. It gives `demand_mw`, `load_scale`, loads by area or single loads."""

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
    fixed_mw: Mapping[Label, Floats] = field(default_factory=dict)
    """By unit, or by sgen or storage that is none: its generation; NaN where it is not fixed."""
    c1: Mapping[Label, Floats] = field(default_factory=dict)
    """By unit; NaN where its own coefficient applies."""
    reserve_mw: Floats | None = None
    notes: tuple[Note, ...] = ()
    """How the profile was read, where that was not plain."""
    in_service: Mapping[Label, Floats] = field(default_factory=dict)
    """By element of any kind: 1 or 0, and NaN where it is as in the case."""
    minimum_mw: Mapping[Label, Floats] = field(default_factory=dict)
    """By unit: the least that must be taken from it in each period."""
    area_demand_mw: Mapping[Label, Floats] = field(default_factory=dict)
    """By area: the sum of its loads."""

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True, eq=False)
class CaseData:
    """The fleet holds the units in service; `notes` names the others."""

    name: str
    fleet: Fleet
    demand_mw: float | None = None
    """For a case without a network."""
    loss: LossFormula | LossBands | None = None
    network: NetworkData | None = None
    profile: Profile | None = None
    uncosted: tuple[Label, ...] = ()
    """Units that can move but have no cost. Dispatch refuses them; a power flow does not."""
    notes: tuple[Note, ...] = ()
    """What the user should read beside every result: caveats, and what was left out."""
    out_of_service: tuple[Label, ...] = ()
    """The units and DC lines ("dcline 1") that the file has, and that are left out here."""
    out_of_service_names: Mapping[Label, str] = field(default_factory=dict)
    read_with: Callable[[Collection[Label]], CaseData] | None = None
    """Reads the file again, with these of `out_of_service` in service."""
