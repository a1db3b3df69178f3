"""A case prepared once, to be solved many times."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

from kronflow.io.cases import read_case
from kronflow.io.options import DEFAULT_OPTIONS, ReadOptions
from kronflow.model.data import CaseData, Profile
from kronflow.model.errors import InputError, name_some, require_choice
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import CaseOptions, require_known, require_number
from kronflow.model.types import Label

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

    from kronflow.grid.network import Network
    from kronflow.grid.pandapower.adapter import Prepared

IGNORABLE = ("losses", "ramps", "zones", "valves")
FLOW_LIMITS = ("mva", "mw", "current")


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """Units and a demand, with a network, a loss formula or neither. It never changes."""

    name: str
    fleet: Fleet
    demand_mw: float | None
    network: Network | None = None
    loss: LossFormula | None = None
    profile: Profile | None = None
    load_factors: tuple[float, float] | None = (1.0, 1.0)
    """What the user scaled P and Q by, which holds for profiles too; None after a set demand."""
    line_limits: bool = True
    enforce_q_limits: bool = False
    uncosted: tuple[Label, ...] = ()
    notes: tuple[str, ...] = ()
    reading: ReadOptions = DEFAULT_OPTIONS
    """How to read further tables that go with this case."""

    def __repr__(self) -> str:
        parts = [f"{len(self.fleet)} units"]
        if self.network is not None:
            parts.append(f"{len(self.network.bus_labels)} buses")
        if self.demand_mw is not None:
            parts.append(f"{self.demand_mw:.6g} MW")
        return f"<kronflow case {self.name}: {', '.join(parts)}>"

    def require_network(self, purpose: str) -> Network:
        if self.network is None:
            raise InputError(f"{self.name} has no network, and {purpose} needs one.")
        return self.network

    def require_demand(self) -> float:
        if self.demand_mw is None:
            hint = ", or schedule its profile with `kronflow schedule`" if self.profile else ""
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


Source: TypeAlias = "Case | str | os.PathLike[str] | pandapowerNet | pd.DataFrame"


def load(source: Source, **options: Unpack[CaseOptions]) -> Case:
    """Prepare a case. A net that is passed in is copied, and never changed.

    Args:
        source: A bundled name, `pandapower:NAME`, `pglib:NAME`, a path, a pandapower net,
            a DataFrame of units, a dict of DataFrames by table name, or a case.
        units: A table that gives named units zones, valve terms, ramps, limits or costs.
        loss: A loss formula, or its table or file, to use in place of the case's own losses.
        demand_mw: The total demand. On a network all loads are scaled to it.
        load_scale: A factor on the P and Q of all loads.
        q_scale: Another factor for Q.
        ignore: Any of "losses", "ramps", "zones" and "valves".
        line_limits: False leaves branch limits unenforced; overloads are still reported.
        flow_limit: Read every branch rating as a limit on "mva", "mw" or "current".
        enforce_q_limits: Units at a reactive limit give up their voltage set-point.
        decimal, encoding, date_order, abc, loss_base_mva, ignore_columns, timezone, period_hours:
            Settle what a file leaves open, for the tables read later for this case too.
    """
    require_known(options, CaseOptions.__annotations__)
    given: Mapping[str, Any] = options
    settled = {name: given[name] for name in vars(DEFAULT_OPTIONS) if given.get(name) is not None}
    case = source if isinstance(source, Case) else None
    reading = replace(DEFAULT_OPTIONS if case is None else case.reading, **settled)
    case = replace(case or _open(source, reading), reading=reading)
    units, loss = options.get("units"), options.get("loss")
    if units is not None:
        from kronflow.io.tables.units import apply_unit_table

        fleet, costed = apply_unit_table(case.fleet, units, case.reading)
        uncosted = tuple(label for label in case.uncosted if label not in costed)
        case = replace(case, fleet=fleet, uncosted=uncosted)
    case = _at_load(
        case, options.get("demand_mw"), options.get("load_scale"), options.get("q_scale")
    )
    case = _with_limits(case, options)
    if loss is not None:
        case = _without_network(case, "a loss formula stands in for it", _loss_formula(case, loss))
    return _ignoring(case, options.get("ignore") or ())


def from_prepared(case: Case, prepared: Prepared) -> Case:
    """The case on a newly prepared network, without the units that it leaves unsupplied."""
    fleet = case.fleet.take(prepared.supplied)
    uncosted = tuple(label for label in case.uncosted if label in fleet.labels)
    case = replace(case, fleet=fleet, uncosted=uncosted, notes=(*case.notes, *prepared.notes))
    return case.with_network(prepared.network)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Reading makes many small lists, and sweeping them again and again triples its time."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


@_collector_paused()
def _open(source: Source, reading: ReadOptions) -> Case:
    pandapower = sys.modules.get("pandapower")
    if pandapower is not None and isinstance(source, pandapower.pandapowerNet):
        return _from_net(str(source.get("name") or "net"), source)
    data = read_case(source, reading)
    if not isinstance(data, CaseData):
        return _from_net(
            str(source) if str(source).startswith("pandapower:") else Path(str(source)).name, data
        )
    case = Case(
        name=data.name,
        fleet=data.fleet,
        demand_mw=data.demand_mw,
        loss=data.loss,
        profile=data.profile,
        uncosted=data.uncosted,
        notes=data.notes,
    )
    if data.network is None:
        return case
    from kronflow.grid.pandapower.adapter import prepare
    from kronflow.grid.pandapower.builder import build_net

    if data.loss is not None:
        unused = "the loss table is not used, as the network gives the losses; --loss FILE uses it."
        case = replace(case, loss=None, notes=(*case.notes, unused))
    with _naming(data.name):
        net, sites, names = build_net(data.name, data.network, data.fleet)
        return from_prepared(
            case, prepare(net, sites, data.fleet.labels, names, any_gen_is_slack=True)
        )


def _from_net(name: str, original: pandapowerNet) -> Case:
    from kronflow.grid.network import Names
    from kronflow.grid.pandapower.adapter import prepare
    from kronflow.grid.pandapower.internals import working_copy
    from kronflow.grid.pandapower.units import find_units
    from kronflow.grid.pandapower.validation import refuse_unmodelled, things_left_alone

    with _naming(name):
        refuse_unmodelled(original)
        net = working_copy(original)
        found = find_units(net)
        notes = (*things_left_alone(original), *found.notes)
        case = Case(name, found.fleet, None, uncosted=found.uncosted, notes=notes)
        return from_prepared(case, prepare(net, found.sites, found.fleet.labels, Names()))


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"{name}: {error}",)
        raise


def _at_load(
    case: Case, demand_mw: float | None, scale: float | None, q_scale: float | None
) -> Case:
    if demand_mw is None and scale is None and q_scale is None:
        return case
    require_number("demand_mw", demand_mw)
    require_number("load_scale", scale, 0)
    require_number("q_scale", q_scale)
    if demand_mw is not None and scale is not None:
        raise InputError("Give --demand or --load-scale, not both.")
    if q_scale is not None:
        case.require_network("--q-scale")
    if demand_mw is not None and case.network is None:
        return replace(case, demand_mw=demand_mw, load_factors=None)
    if demand_mw is not None:
        scale, case = scale_for_demand(case, demand_mw), replace(case, load_factors=None)
    scale = 1.0 if scale is None else scale
    q_scale = scale if q_scale is None else q_scale
    if (before := case.load_factors) is not None:
        case = replace(case, load_factors=(before[0] * scale, before[1] * q_scale))
    if case.network is not None:
        return case.with_network(case.network.scaled(scale, q_scale))
    return case if case.demand_mw is None else replace(case, demand_mw=scale * case.demand_mw)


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


def _loss_formula(case: Case, source: Any) -> LossFormula:
    from kronflow.io.tables.loss import read_loss_formula

    formula = getattr(source, "formula", source)
    if not isinstance(formula, LossFormula):
        return read_loss_formula(source, case.fleet.labels, case.reading)
    if tuple(getattr(source, "labels", case.fleet.labels)) != case.fleet.labels or len(
        formula.b0
    ) != len(case.fleet):
        raise InputError(f"The loss formula was derived for other units than those of {case.name}.")
    return formula


def _with_limits(case: Case, options: CaseOptions) -> Case:
    if (kind := options.get("flow_limit")) is not None:
        require_choice("--flow-limit", kind, FLOW_LIMITS)
        case = replace(case, network=case.require_network("--flow-limit").limited_by(kind))
    if (hold := options.get("line_limits")) is not None:
        case = replace(case, line_limits=bool(hold))
    if (hold := options.get("enforce_q_limits")) is not None:
        if hold:
            from kronflow.grid.pandapower.validation import refuse_unmodelled_q_limits

            network = case.require_network("--enforce-q-limits")
            with _naming(case.name):
                refuse_unmodelled_q_limits(network.net)
        case = replace(case, enforce_q_limits=bool(hold))
    return case


def _ignoring(case: Case, ignore: str | Iterable[str]) -> Case:
    words = ignore.split(",") if isinstance(ignore, str) else ignore
    features = [word.strip() for word in words if word.strip()]
    if not features:
        return case
    for feature in features:
        require_choice("feature to ignore", feature, IGNORABLE)
    notes = (*case.notes, f"ignored by option: {', '.join(features)}.")
    case = replace(case, fleet=case.fleet.ignoring(features), notes=notes)
    return _without_network(case, "losses are ignored", None) if "losses" in features else case


def _without_network(case: Case, why: str, loss: LossFormula | None) -> Case:
    notes = case.notes
    if case.network is not None:
        notes += (f"the network and its limits are left out, as {why}; `audit` checks on it.",)
    return replace(case, network=None, loss=loss, enforce_q_limits=False, notes=notes)
