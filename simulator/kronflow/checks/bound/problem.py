"""One period of a network's dispatch, in the form that the lower bound takes.

    minimise    the sum of cost(x), over the variables x: outputs, reactive powers, DC transfers
    subject to  Vi conj(sum of Yij Vj) + load(|Vi|) = what the variables supply at node i
                limits on |V|, on branch flows, on angle differences, and on Q as a function of P

Every dispatch that the case allows is feasible here, at no higher cost. A constraint that does not
fit this form is left out, which keeps the bound valid, and is named in `left_out`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from kronflow.checks.bound.curves import CostCurves, sum_rounded_down
from kronflow.grid.case import Case
from kronflow.grid.circuit import Links
from kronflow.grid.flow_limits import ACTIVE
from kronflow.grid.injections import summed_at
from kronflow.grid.network import USUAL_RANGE_PU, Network
from kronflow.grid.sites import Capability
from kronflow.model.types import Bools, Complexes, Floats, Ints

OPEN_VM_PU = 2.0
"""The highest voltage that a bound covers at a node that has no upper limit."""


@dataclass(frozen=True, eq=False)
class Variables:
    """The units' active powers come first. Under `--opf` their reactive powers come next."""

    costs: CostCurves
    variable: Ints
    node: Ints
    weight: Complexes
    """These three list what the variables supply: `weight` MVA at `node` for each unit of one.
    Entry k belongs to variable k, and further entries to the receiving ends of DC lines."""
    units: int
    capability: Mapping[int, Capability] = field(default_factory=dict)
    q_per_mw: Mapping[int, float] = field(default_factory=dict)
    """Both are by unit, and tie its reactive power to its active power."""

    def prices(self, node_prices: Complexes) -> Floats:
        """What each variable earns at these prices of active and reactive power."""
        earned = (node_prices[self.node].conj() * self.weight).real
        return np.bincount(self.variable, earned, self.costs.count).astype(float)

    def least_cost(self) -> float:
        """With every variable at its own cheapest point, whatever the network needs."""
        return sum_rounded_down(self.costs.least(np.zeros(self.costs.count)))


@dataclass(frozen=True, eq=False)
class QuadraticProblem:
    """In MW, Mvar and pu. Nodes are numbered in an order that keeps a Cholesky factor sparse."""

    nodes: Ints
    """The number of each in the network."""
    references: Ints
    """The last node of each island."""
    links: Links
    branch: Ints
    """By link: its position among the network's branches, or -1 if it is none of them."""
    demand_mva: Complexes
    """Shape (3, nodes): loads and shunts take demand[0] + demand[1] |V| + demand[2] |V|^2."""
    vm_min_pu: Floats
    vm_max_pu: Floats
    covers: str
    """Those voltage ranges, in words."""
    rating_mva: Floats
    """Shape (2, links), and 0 at an end that has no limit."""
    limits_current: Bools
    limits_mw: Bools
    """Both by link. Where neither holds, the rating limits the apparent power."""
    angle_normals: Complexes
    """Shape (2, links): Re(normal conj(Vf) Vt) <= 0, for the lower and the upper angle limit."""
    variables: Variables
    left_out: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return len(self.nodes)


def quadratic_problem(
    case: Case, units: CostCurves, *, other_costs: bool = True
) -> QuadraticProblem:
    """`units` are the costs and ranges of the units' active power.

    Without `other_costs`, reactive power and DC transfers cost nothing.
    """
    network = case.require_network("a lower bound")
    orders = [island.nodes[island.circuit.elimination_order] for island in network.islands]
    nodes = np.concatenate(orders)
    place = np.full(network.size + 1, -1)
    place[nodes] = np.arange(len(nodes))
    link_numbers = np.flatnonzero(place[network.links.ends[0]] >= 0)
    links = network.links.take(link_numbers, place)
    left_out, is_narrowed = [], False
    if case.opf:
        low, high, narrowed = network.voltage_range()
        is_narrowed = bool(narrowed[nodes].any())
        variables = _decided(network, units, other_costs)
        normals, dropped = _angle_normals(links)
        left_out += ["angle limits that allow more than 180 degrees"] * dropped
    else:
        low, high, variables, switches = _at_set_points(network, units, case.enforce_q_limits)
        normals = np.zeros(links.ends.shape, dtype=complex)
        left_out += ["the rule by which a generator gives up its voltage set-point"] * switches
    low, high = np.maximum(low[nodes], 0.0), high[nodes]
    is_open = np.isinf(high)
    assumed_pu = max(OPEN_VM_PU, float(np.where(is_open, low, high).max()))
    branch = np.full(network.links.ends.shape[1] + 1, -1)
    branch[network.branches.link] = np.arange(len(network.branches))
    rating_mva, by_current, by_mw = _ratings(network, case.line_limits)
    return QuadraticProblem(
        nodes=nodes,
        references=np.cumsum([len(order) for order in orders]) - 1,
        links=links,
        branch=branch[link_numbers],
        demand_mva=_demand(network, case.opf)[:, nodes],
        vm_min_pu=low,
        vm_max_pu=np.where(is_open, assumed_pu, high),
        covers=_in_words(assumed_pu if is_open.any() else None, is_narrowed),
        rating_mva=rating_mva[:, link_numbers],
        limits_current=by_current[link_numbers],
        limits_mw=by_mw[link_numbers],
        angle_normals=normals,
        variables=replace(variables, node=place[variables.node]),
        left_out=tuple(left_out),
    )


def _in_words(assumed_pu: float | None, is_narrowed: bool) -> str:
    """`--opf` itself narrows the range of a voltage that is a decision and has no limit."""
    if not is_narrowed:
        return "voltages " + (f"up to {assumed_pu:g} pu" if assumed_pu else "within their limits")
    words = "generator voltages of {:g} to {:g} pu where no limit is given".format(*USUAL_RANGE_PU)
    return words + (f", and others up to {assumed_pu:g} pu" if assumed_pu else "")


def _demand(network: Network, opf: bool) -> Complexes:
    demand = np.zeros((3, network.size), dtype=complex)
    for island in network.islands:
        demand[0, island.nodes] = island.load_mva - (0 if opf else island.fixed_mva)
        if island.dependent_mva is not None:
            demand[1:, island.nodes] = island.dependent_mva
    if opf:
        lines = network.dc_lines
        demand[0] -= network.fixed_outputs.at_nodes(network.size)
        demand[0] += summed_at(lines.node[1], lines.loss_mw, network.size)
    demand[0] -= demand[1] + demand[2]
    demand[2] += network.shunts.conj()
    return demand


def _ratings(network: Network, enforced: bool) -> tuple[Floats, Bools, Bools]:
    ends = network.links.ends
    rating_mva, (by_current, by_mw) = np.zeros(ends.shape), np.zeros(ends.shape, dtype=bool)
    for island in network.islands if enforced else ():
        limits = island.limits
        link = network.branches.link[limits.branch]
        end = (island.nodes[limits.node] != ends[0, link]).astype(np.intp)
        rating_mva[end, link] = limits.limit
        by_current[link], by_mw[link] = limits.by_current, limits.axis == ACTIVE
    # The two ends of a branch whose buses a switch has joined cannot be told apart.
    return rating_mva * (ends[0] != ends[1]), by_current, by_mw


def _angle_normals(links: Links) -> tuple[Complexes, bool]:
    """sin(least - angle) <= 0 and sin(angle - most) <= 0 hold only within a span of 180 degrees."""
    limits = links.angle_limits_rad
    fits = np.isfinite(limits[0]) & np.isfinite(limits[1])
    fits[fits] = limits[1, fits] - limits[0, fits] <= np.pi
    normals = fits * np.array([[-1j], [1j]]) * np.exp(1j * np.where(fits, limits, 0.0))
    return normals, bool((np.isfinite(limits) & ~fits).any())


def _at_set_points(
    network: Network, units: CostCurves, enforce_q_limits: bool
) -> tuple[Floats, Floats, Variables, bool]:
    """The voltage ranges, the variables, and whether any node may give up its set-point."""
    set_pu = network.vm_set_pu
    is_regulated = ~np.isnan(set_pu)
    low, high = np.where(is_regulated, set_pu, 0.0), np.where(is_regulated, set_pu, np.inf)
    q_min, q_max = np.full(network.size, -np.inf), np.full(network.size, np.inf)
    supplied = np.zeros(network.size, dtype=bool)
    for island in network.islands:
        supplied[island.nodes] = True
        if enforce_q_limits:
            switches = is_regulated[island.nodes] & np.isnan(network.source_vm_pu[island.nodes])
            switches[island.circuit.reference] = False
            at = island.nodes[switches]
            q_min[at], q_max[at] = island.q_min_mvar[switches], island.q_max_mvar[switches]
    # A voltage can fall at the upper reactive limit, and rise at the lower one.
    falls, rises = np.isfinite(q_max), np.isfinite(q_min)
    low[falls], high[rises] = 0.0, np.inf
    regulated = np.flatnonzero(is_regulated & supplied)
    costs = CostCurves.joined([units, CostCurves.free_of_cost(q_min[regulated], q_max[regulated])])
    weight = np.repeat([1, 1j], [units.count, len(regulated)])
    node = np.append(network.unit_node, regulated)
    variables = Variables(costs, np.arange(costs.count), node, weight, units.count)
    return low, high, variables, bool((falls | rises).any())


def _decided(network: Network, units: CostCurves, with_costs: bool) -> Variables:
    """Under `--opf`: P, Q, DC transfers, and the reactive power of converters and of xwards."""
    sites, lines = network.sites, network.dc_lines
    tied = ~np.isnan(sites.q_per_mw)
    q_min, q_max = np.where(tied, [[-np.inf], [np.inf]], [sites.q_min_mvar, sites.q_max_mvar])
    capability = {unit: curve for unit, curve in sites.capability.items() if not tied[unit]}
    for unit, curve in capability.items():
        q_min[unit] = max(q_min[unit], curve.min_mvar.min())
        q_max[unit] = min(q_max[unit], curve.max_mvar.max())
    # A vertical edge has no slope to work with, so such a curve counts by its extremes alone.
    capability = {
        unit: curve
        for unit, curve in capability.items()
        if (np.diff(curve.p_mw) > 1e-6 * np.abs(curve.p_mw).max()).all()
    }
    sources = np.concatenate(
        [island.nodes[~np.isnan(network.source_vm_pu[island.nodes])] for island in network.islands]
    )
    unlimited = np.full(len(sources), np.inf)
    q_costs, dc_costs = (sites.q_costs, lines.costs) if with_costs else (None, None)
    parts = [
        (units, network.unit_node, 1 + 0j),
        (CostCurves.of(q_costs, q_min, q_max), network.unit_node, 1j),
        (CostCurves.of(dc_costs, lines.min_mw, lines.max_mw), lines.node[0], -1 + 0j),
        (
            CostCurves.free_of_cost(
                np.append(lines.q_min_mvar, -unlimited), np.append(lines.q_max_mvar, unlimited)
            ),
            np.append(lines.node, sources),
            1j,
        ),
    ]
    costs = CostCurves.joined([curves for curves, _, _ in parts])
    weight = np.repeat([sign for _, _, sign in parts], [curves.count for curves, _, _ in parts])
    return Variables(
        costs=costs,
        variable=np.append(np.arange(costs.count), 2 * units.count + np.arange(len(lines))),
        node=np.concatenate([*(nodes for _, nodes, _ in parts), lines.node[1]]),
        weight=np.append(weight, 1 - lines.loss_share),
        units=units.count,
        capability=capability,
        q_per_mw={unit: float(sites.q_per_mw[unit]) for unit in np.flatnonzero(tied).tolist()},
    )
