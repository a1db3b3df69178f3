"""Curtailment: renewable power that was available and not used, and why.

Dispatches and schedules share this one definition. A generator's unused power counts if

- it is wind or solar by its fuel, or its power costs nothing; or
- it is other variable generation, and its cost is below its island's price.

The headroom of a thermal generator, a storage unit or a grid connection never counts.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from kronflow.model.costs import Costs
from kronflow.model.types import Bools, Floats, Ints

if TYPE_CHECKING:
    from kronflow.grid.case import Case
    from kronflow.grid.network import Network
    from kronflow.grid.supply import Supply
    from kronflow.grid.timeline import Timeline

_WEATHER_DRIVEN = re.compile(r"wind|solar|photovolt|run.?of.?river|^(rt)?pv|^(wp|wt|ror)$")
_THERMAL = re.compile(
    r"coal|lignite|(?<!bio)gas|oil|diesel|nuc|uranium|peat|thermal|steam"
    r"|^(ng|lng|dfo|rfo|cc|ct|gt|st|chp|ccgt|ocgt)$"
)
_NO_LIMIT_MW = 1e8
_PRICE_TOLERANCE = 1e-5
_LOSS_MARGIN = 0.1
"""Marginal losses alone spread a negative price by up to about this share of itself."""


def dispatch_curtailment(
    case: Case, p_mw: Floats, system_lambda: float, bus_prices: Floats | None = None
) -> dict[str, Floats]:
    """Columns by unit. A fleet that has nothing to curtail gets none."""
    fleet, prices = case.fleet, _Prices.uniform(np.array([system_lambda]), len(case.fleet))
    units = _Curtailable(case, fleet.costs, fleet.p_max_mw[None])
    if case.network is not None and bus_prices is not None:
        prices.fill(np.zeros(1, dtype=np.intp), bus_prices[None], case.network, None)
    elif not units.exist:
        return {}
    return {name: mw[0] for name, mw in units.columns(p_mw[None], fleet.p_min_mw, prices).items()}


def schedule_curtailment(
    timeline: Timeline, p_mw: Floats, system_lambda: Floats, bus_prices: Floats | None
) -> dict[str, Floats]:
    """Columns by period, if there is anything to curtail or the profile gives `available_mw`."""
    case, horizon = timeline.case, timeline.horizon
    costs = case.fleet.costs if horizon.c1 is None else replace(case.fleet.costs, c1=horizon.c1)
    # A wind farm that a commitment stops is curtailed in full.
    available_mw = horizon.high_mw if horizon.available_mw is None else horizon.available_mw
    units = _Curtailable(case, costs, available_mw, available_mw > horizon.low_mw)
    if not units.exist and horizon.offered is None:
        return {}
    prices = _Prices.uniform(system_lambda, len(case.fleet))
    if case.network is not None and bus_prices is not None:
        for topology, periods in timeline.by_topology():
            prices.fill(periods, bus_prices[periods], case.network, topology.supply)
    return {
        name: mw.sum(axis=1) for name, mw in units.columns(p_mw, horizon.low_mw, prices).items()
    }


@dataclass(frozen=True, eq=False)
class _Prices:
    """What each unit sees, by period and unit."""

    own: Floats
    """The LMP at its bus."""
    island: Floats
    """The LMP at its island's slack bus."""
    highest: Floats
    """The highest LMP in its island."""
    island_number: Ints

    @classmethod
    def uniform(cls, system_lambda: Floats, units: int) -> _Prices:
        own, island, highest = np.tile(system_lambda[:, None], (3, 1, units))
        return cls(own, island, highest, np.zeros(own.shape, dtype=np.intp))

    def fill(self, periods: Ints, lmp: Floats, network: Network, supply: Supply | None) -> None:
        """From the LMPs by bus of these periods, in which the same islands are supplied."""
        if supply is None:
            slacks, islands = network.slack_units, [island.nodes for island in network.islands]
        else:
            slacks, numbers = supply.slacks, supply.island[network.unit_node[supply.slacks]]
            islands = [np.flatnonzero(supply.island == number) for number in numbers]
        self.own[periods] = lmp[:, network.unit_bus]
        for number, (slack, nodes) in enumerate(zip(slacks, islands, strict=True)):
            cells = periods[:, None], np.flatnonzero(np.isin(network.unit_node, nodes))
            self.island_number[cells] = number
            self.island[cells] = lmp[:, network.unit_bus[slack], None]
            in_island = lmp[:, np.isin(network.bus_node, nodes)]
            self.highest[cells] = np.fmax.reduce(in_island, axis=1)[:, None]


class _Curtailable:
    """The units that can be curtailed. Arrays are by period and unit, or else by unit."""

    def __init__(
        self, case: Case, costs: Costs, available_mw: Floats, movable: Bools | bool = True
    ) -> None:
        fleet, self.costs = case.fleet, costs.without_valves()
        self.available_mw = np.where(available_mw < _NO_LIMIT_MW, available_mw, 0.0).clip(0)
        ends = 0 * self.available_mw, self.available_mw - 1e-9
        self.highest_cost = np.maximum(*map(self.costs.slope, ends))
        offers = (self.available_mw > 0) & movable & (fleet.p_max_mw > fleet.p_min_mw)
        possible = offers.any(axis=0) & _may_be_renewable(case)
        is_free = ((self.highest_cost <= 0) | ~offers).all(axis=0)
        self.always = possible & (is_free | _has_fuel(case, _WEATHER_DRIVEN))
        varies = (offers & (available_mw < _rated_mw(case))).any(axis=0) & (fleet.p_min_mw == 0)
        self.if_cheap = possible & (varies | _is_static_generator(case))
        self.exist = bool((self.always | self.if_cheap).any())

    def columns(self, p_mw: Floats, low_mw: Floats, prices: _Prices) -> dict[str, Floats]:
        """The MW curtailed, and the parts of it that the network and low prices caused.

        Any rest is held back by the unit's own limits, such as its ramp, or as reserve.
        """
        tolerance = _PRICE_TOLERANCE * (1 + np.abs(np.nan_to_num(prices.highest)))
        counts = self.always | (self.if_cheap & (self.highest_cost < prices.island - tolerance))
        curtailed_mw = counts * (self.available_mw - p_mw.clip(0)).clip(0)
        cost = self.costs.slope(p_mw)
        margin = tolerance + _LOSS_MARGIN * (-cost).clip(0)
        # A curtailed unit beside the slack bus sets the price there, even if other buses pay more.
        by_price = (prices.island < cost - margin) | (prices.highest <= cost + margin)
        congested_mw = curtailed_mw * (~by_price & (prices.own <= cost + margin))
        footroom_mw = np.where(counts, 0.0, p_mw - low_mw).clip(0)
        by_network_mw = _absorbable(congested_mw, footroom_mw, prices.island_number)
        return {
            "curtailed_mw": curtailed_mw,
            "curtailed_by_network_mw": by_network_mw,
            "curtailed_by_price_mw": curtailed_mw * by_price + (congested_mw - by_network_mw),
        }


def _absorbable(congested_mw: Floats, footroom_mw: Floats, island_number: Ints) -> Floats:
    """The network cannot be blamed for more than the island's other units could make way for.

    The rest is a surplus, which would bring the price down to the unit's cost on any network.
    """
    absorbable_mw = congested_mw.copy()
    for number in np.unique(island_number[congested_mw > 0]):
        inside = island_number == number
        wanted, absorbable = (
            np.sum(mw, axis=1, where=inside) for mw in (congested_mw, footroom_mw)
        )
        share = np.divide(absorbable, wanted, np.ones(len(absorbable)), where=wanted > absorbable)
        absorbable_mw *= np.where(inside, share[:, None], 1.0)
    return absorbable_mw


def _may_be_renewable(case: Case) -> Bools:
    """Not a grid connection, a load or storage, and not what burns fuel or emits."""
    fleet = case.fleet
    table = np.array([str(label).partition(" ")[0] for label in fleet.labels])
    generates = np.isin(table, ("gen", "sgen")) | ((fleet.p_min_mw >= 0) & (table != "ext_grid"))
    emits = fleet.emissions is not None and fleet.emissions.terms[1:4].any(axis=0)
    is_thermal = (_has_fuel(case, _THERMAL) | emits) & ~_has_fuel(case, _WEATHER_DRIVEN)
    return np.asarray(generates & ~fleet.is_storage & ~is_thermal)


def _has_fuel(case: Case, kind: re.Pattern[str]) -> Bools:
    fuels = (case.fleet.fuels.get(unit, "").lower() for unit in range(len(case.fleet)))
    return np.array([bool(fuel and kind.search(fuel)) for fuel in fuels])


def _rated_mw(case: Case) -> Floats:
    """The maximum outputs before a profile lowers them."""
    origin = case.history()
    rated = origin.equipped.case.fleet
    by_label = dict(zip(rated.labels, rated.p_max_mw.tolist(), strict=True))
    return np.fmax(
        [by_label.get(label, np.nan) for label in case.fleet.labels], case.fleet.p_max_mw
    )


def _is_static_generator(case: Case) -> Bools:
    """pandapower's sgens. A numbered generator is an sgen only because it holds no voltage."""
    if case.network is None:
        return np.zeros(len(case.fleet), dtype=bool)
    is_named = np.array([isinstance(label, str) for label in case.fleet.labels])
    return np.asarray((case.network.sites.table == "sgen") & is_named)
