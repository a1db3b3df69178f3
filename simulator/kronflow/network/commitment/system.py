"""The AC network in a unit commitment: its prices become linear cuts.

Each commitment is dispatched in AC. Slack injections of active and reactive power are allowed at a
high price, so that there is always an answer. Its nodal prices lp and lq are normal to the set of
injections that the network can carry, which gives one cut for each period:

    sum of lp P  +  sum of max(lq Qmin, lq Qmax) u   >=   the same at the answer, with its slack

The cut carries the marginal losses, the congestion and the value of each reactive range. That set
is not convex, so a cut may exclude good schedules, and the programme then bounds nothing. A cut
that turns out to exclude a known AC solution is moved back to it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kronflow.grid.timeline import Timeline
from kronflow.model.horizon import Horizon
from kronflow.model.options import Settings
from kronflow.model.types import Bools, Complexes, Floats
from kronflow.network.commitment.flow_limits import flow_limits
from kronflow.network.opf.elastic import allow_slack_injections, shedding_in
from kronflow.network.schedule.balances import NetworkBalances
from kronflow.solvers.commitment.rules import UnitRules
from kronflow.solvers.commitment.search import FixedDispatch
from kronflow.solvers.commitment.statement import CommitmentStatement
from kronflow.solvers.engines.programme import Term
from kronflow.solvers.horizon.convex import Found, Optimiser

_PENALTY = 100.0
"""The price of a slack injection, in multiples of the typical incremental cost."""
_MARGIN = 1e-4
"""A cut asks for this share of the generation more than was lacking, but for at most twice as
much. Without it, the last MVA would take many iterations."""
_GROWTH, _MOST_GROWTHS = 5.0, 4
"""Each time that a period fails again, its margins grow, until a schedule is found."""


@dataclass(frozen=True, eq=False)
class LinearCut:
    """In one period:  the sum of weights times totals >= least.

    The totals are by bus with units: the active power, and the least and the most reactive power
    of the units that are on. A cut over them is much sparser than one over the units.
    """

    period: int
    weights: Floats
    """Shape (3, buses with units)."""
    least: float
    margin: float = 0.0
    """What it asks beyond that, since the period lacked power."""


class NetworkSystem:
    is_exact = False

    def __init__(
        self,
        timeline: Timeline,
        rules: UnitRules,
        settings: Settings,
        timeline_with: Callable[[Horizon], Timeline],
    ) -> None:
        """`timeline_with` takes the units that are off in a horizon out of service."""
        self.timeline, self.rules, self.timeline_with = timeline, rules, timeline_with
        self.network, self.settings = timeline.case.require_network("--commit"), settings
        self.is_relaxation = _is_passive(timeline) and not rules.may_trade_without_limit
        self.nodes, self.node_of = np.unique(self.network.unit_node, return_inverse=True)
        self.q_ranges = self._reactive_ranges() * (rules.may_be_on & ~rules.must_be_on)
        active = np.outer([1.0, 0.0, 0.0], np.ones(len(self.nodes)))
        self.cuts: dict[tuple[int, int] | int, LinearCut] = {
            t: LinearCut(t, active, mw) for t, mw in enumerate(rules.horizon.demand_mw.tolist())
        }
        """At first, generation covers the demand. A flow limit goes by its period and link, so
        that a newer one replaces it."""
        self.carried: list[list[Floats]] = [[] for _ in range(len(timeline))]
        """By period: totals that the network is known to carry."""
        self.failures = np.zeros(len(timeline), dtype=int)
        """By period: how often it has lacked power since the last schedule."""
        self.closest: Found[NetworkBalances] | None = None
        """Of the dispatches that needed slack injections, the one that needed least."""

    def add_balance(self, statement: CommitmentStatement) -> None:
        programme, p, on = statement.programme, statement.p, statement.on
        statement.require_one_of(self.voltage_holders())
        totals = programme.add_variables(
            "totals", np.full((3, len(p), len(self.nodes)), -np.inf), np.inf
        )
        rows = np.arange(totals.size).reshape(totals.shape)[..., self.node_of]
        terms = [Term(totals, -1.0), Term(p, row=rows[0]), Term(on, self.q_ranges, row=rows[1:])]
        programme.add_rows("totals by bus", totals.shape, terms, 0.0, 0.0)
        cuts = self.cuts.values()
        periods, weights = [cut.period for cut in cuts], [cut.weights for cut in cuts]
        terms = [Term(totals.swapaxes(0, 1)[periods], weights), Term(statement.missed[periods, 0])]
        programme.add_rows("network cuts", len(cuts), terms, [self._least(cut) for cut in cuts])

    def optimiser(self, fixed: Horizon) -> Optimiser[NetworkBalances]:
        """Its balances give way by slack injections alone, which the cuts can account for."""
        timeline = self.timeline_with(fixed)

        def balances(horizon: Horizon, penalties: Floats | None) -> NetworkBalances:
            periods = np.arange(len(horizon))
            stated = NetworkBalances(
                timeline.case,
                horizon,
                loads_mva=timeline.loads_mva,
                outputs_mva=timeline.fixed_outputs_mva(periods),
                topologies=[timeline.topology(t) for t in periods.tolist()],
            )
            if penalties is not None:
                allow_slack_injections(stated.statement, penalties / 20)
            return stated

        return Optimiser(balances, self.settings, thorough=False)

    def dispatch(self, fixed: Horizon, proposed_mw: Floats) -> FixedDispatch:
        self.is_relaxation = False
        optimiser = self.optimiser(fixed)
        found = optimiser.one_try(fixed, _PENALTY)
        if found is None:
            return FixedDispatch(None)
        has_new_cuts = self._add_cuts(found, proposed_mw)
        if not found.feasible and found.worst_miss < 1e-3 * np.abs(fixed.demand_mw).max():
            found = optimiser.one_try(fixed, 100 * _PENALTY) or found  # It may be merely dear.
        if found.feasible:
            self.failures[:] = 0
            price = float(np.nanmean(found.balances.solution(found.outcome).node_prices.real))
            return FixedDispatch(found, self.cost_of(found), -np.inf, has_new_cuts, price)
        if self.closest is None or found.worst_miss < self.closest.worst_miss:
            self.closest = found
        return FixedDispatch(None, has_new_cuts=has_new_cuts)

    def cost_of(self, found: Found[NetworkBalances]) -> float:
        """With priced emissions, reactive power and DC transfers."""
        horizon, other_cost = found.horizon, found.balances.solution(found.outcome).other_cost
        emitted_t = float(horizon.emissions_t(found.p_mw).sum())
        cost = horizon.cost(found.p_mw) + horizon.emission_price * emitted_t
        return cost + float(other_cost @ horizon.hours)

    def voltage_holders(self) -> list[tuple[int, Bools]]:
        """In each period and island, one of the units that hold a voltage must be on."""
        horizon, needed = self.rules.horizon, []
        stays = self.rules.must_be_on | horizon.stays_connected()
        for topology, periods in self.timeline.by_topology():
            for island in topology.network.islands:
                holders = np.zeros(len(horizon.fleet), dtype=bool)
                holders[topology.units[island.units]] = True
                holders &= self.network.sites.holds_voltage
                needed += [(t, holders) for t in periods.tolist() if not stays[t, holders].any()]
        return needed

    def _add_cuts(self, found: Found[NetworkBalances], proposed_mw: Floats) -> bool:
        """Only the cuts that the proposal breaks are kept. True if there is any."""
        statement, solution = found.balances.statement, found.balances.solution(found.outcome)
        slack_mva = np.nan_to_num(
            statement.layout.by_node(shedding_in(found.outcome).slack_injection_mva)
        )
        prices, on = np.nan_to_num(solution.node_prices), found.horizon.is_running()
        noise = 1e-4 * np.abs(found.horizon.priced_costs().slope(found.p_mw)).mean()
        totals, proposed, count = (
            self._totals(found.p_mw, on),
            self._totals(proposed_mw, on),
            len(self.cuts),
        )
        tolerance_mw = self.settings.gap / 10 * np.abs(found.p_mw).sum(axis=1)
        for t in range(len(on)):
            lacks = np.abs(slack_mva[t]).max() > 1e-7
            self.failures[t] += lacks
            if not lacks:
                self.carried[t].append(totals[:, t])
            for nodes in self._separate_parts(t):
                own = np.zeros(prices.shape[1], dtype=complex)
                own[nodes] = prices[t, nodes]
                if (size := np.abs(own.view(float)).max()) > noise:
                    cut = self._cut(t, own / size, totals[:, t], slack_mva[t] * lacks)
                    if lacks or np.vdot(cut.weights, proposed[:, t]) < cut.least - tolerance_mw[t]:
                        self.cuts[len(self.cuts)] = cut
        has_new_cuts = len(self.cuts) > count
        for key, factors, most_mw in flow_limits(
            self.timeline, statement, solution, slack_mva.real
        ):
            weights = np.array([-factors[self.nodes], *np.zeros((2, len(self.nodes)))])
            self.cuts[key] = LinearCut(key[0], weights, -most_mw)
        return has_new_cuts

    def _totals(self, p_mw: Floats, on: Bools) -> Floats:
        totals = np.zeros((len(self.nodes), len(on), 3))
        np.add.at(totals, self.node_of, np.array([p_mw, *(self.q_ranges * on)]).T)
        return totals.T

    def _least(self, cut: LinearCut) -> float:
        """No cut may exclude what the network is known to carry."""
        known = (float(np.vdot(cut.weights, totals)) for totals in self.carried[cut.period])
        growth = _GROWTH ** min(max(self.failures[cut.period] - 1, 0), _MOST_GROWTHS)
        return min([cut.least + growth * cut.margin, *known])

    def _separate_parts(self, t: int) -> list[np.ndarray]:
        """The nodes of each island, unless DC lines that can be dispatched join them."""
        islands = [island.nodes for island in self.timeline.topology(t).network.islands]
        is_joined = self.timeline.case.opf and len(self.network.dc_lines)
        return [np.concatenate(islands)] if is_joined else islands

    def _cut(self, t: int, prices: Complexes, totals: Floats, slack_mva: Complexes) -> LinearCut:
        """At fixed set-points reactive power is not chosen, so it counts only where it lacks."""
        of_p, of_q = prices.real[self.nodes], prices.imag[self.nodes]
        of_q = of_q * (self.timeline.case.opf or slack_mva.any())
        weights = np.array([of_p, of_q.clip(None, 0), of_q.clip(0)])
        weights *= np.abs(weights) > 1e-4
        lacking = (prices * slack_mva.conj()).real.sum()
        margin = float(min(lacking, _MARGIN * np.abs(totals[0]).sum()))
        return LinearCut(t, weights, float(np.vdot(weights, totals) + lacking) - 1e-7, margin)

    def _reactive_ranges(self) -> Floats:
        """The least and the most, by period and unit. An open end counts as the unit's size."""
        sites, size_mva = self.network.sites, self.rules.high_mw.clip(0)
        open_ends = np.array([-size_mva, size_mva])
        if not self.timeline.case.opf:
            return np.where(sites.holds_voltage, open_ends, sites.set_mvar)
        given = np.array([sites.q_min_mvar, sites.q_max_mvar])[:, None]
        return np.where(np.abs(given) < 1e8, given, open_ends)


def _is_passive(timeline: Timeline) -> bool:
    """Whether the network can only add to the demand and to the cost."""
    network = timeline.case.require_network("--commit")
    links, lines = network.links, network.dc_lines
    first, second = links.y_self.real
    coupling = np.abs(links.y_mutual[0] + links.y_mutual[1].conj()) / 2
    least_loss = (first + second) / 2 - np.hypot((first - second) / 2, coupling)
    lossy = (least_loss >= -1e-14 * np.abs(links.y_self).max(axis=0, initial=0)).all()
    lossy &= (network.shunts.real >= 0).all() and network.loads.shares is None
    least_mw = lines.min_mw if timeline.case.opf else lines.p_mw
    lossy &= (lines.loss_mw + lines.loss_share * np.maximum(least_mw, -1e12) >= 0).all()
    lossy &= (lines.loss_share >= 0).all()
    other_costs = network.sites.q_costs or (lines.costs if len(lines) else None)
    return bool(lossy and not (timeline.case.opf and other_costs))
