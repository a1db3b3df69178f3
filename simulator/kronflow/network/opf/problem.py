"""The AC optimal power flow, stated once, over one period or many.

    minimise    the costs of active power P, reactive power Q and DC transfers, times the hours
    over        P, Q, the transfers, the converters' Q, and every node's voltage V
    subject to  the constraints that `Statement` lists, each a function below

With fixed set-points the same problem has less freedom and fewer limits: the voltages of PV buses
are fixed and their reactive power is free. All other Q and the transfers stay as in the case.
In a period in which a unit or a DC line is out of service, its active and reactive power are zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kronflow.grid.circuit import Links
from kronflow.grid.network import Network
from kronflow.grid.topology import Topology
from kronflow.model.costs import Costs
from kronflow.model.errors import InputError, name_some
from kronflow.model.fleet import Fleet
from kronflow.model.number_formats import each_of, listed
from kronflow.model.types import Bools, Complexes, Floats, Ints, Label
from kronflow.network.opf.equations import AngleLimits, Ratings
from kronflow.network.opf.layout import Layout
from kronflow.network.opf.start import even_outputs
from kronflow.solvers.engines.outputs import add_outputs
from kronflow.solvers.engines.programme import Programme, Term

MW, MVAR = 0, 1
"""A node's two balances."""


class Statement:
    """Callers may add blocks of their own to `programme`, over the outputs `p` (block "p")."""

    def __init__(
        self,
        network: Network,
        fleet: Fleet,
        *,
        ranges_mw: tuple[Floats, Floats] | None = None,
        costs: Costs | None = None,
        hours: ArrayLike = 1.0,
        loads_mva: Complexes | None = None,
        outputs_mva: Complexes | None = None,
        topologies: Sequence[Topology] = (),
        exp: ArrayLike = 0.0,
        rate: ArrayLike = 0.0,
        line_limits: bool = True,
        fixed_set_points: bool = False,
        costless: bool = False,
    ) -> None:
        """Arrays have a row for each period. Without them there is one period, as in the case.

        `exp` and `rate` add exp e^(rate P) to each unit's cost. `costless` leaves all costs out.
        """
        self.network, self.fleet, self.costs = network, fleet, costs or fleet.costs
        self.fixed_set_points, self.costless = fixed_set_points, costless
        self.low_mw, self.high_mw = ranges_mw or (fleet.p_min_mw[None], fleet.p_max_mw[None])
        periods = len(self.low_mw)
        self.hours = np.broadcast_to(np.asarray(hours, dtype=float), periods)
        if loads_mva is None:
            loads_mva = network.loads.mva[None].repeat(periods, axis=0)
        if outputs_mva is None:
            outputs_mva = network.fixed_outputs.mva[None].repeat(periods, axis=0)
        width_mw = (self.high_mw - self.low_mw).max(axis=0)
        self.layout = Layout(network, loads_mva, outputs_mva, width_mw, topologies)
        self.running = self.layout.topologies

        vm_ranges = [voltage_limits(self, left) for left in self.running.networks]
        self.vm_range = vm_ranges[0]
        self.rated_branch, self.ratings = flow_limits(self, line_limits)
        self.angles = angle_limits(self, np.min([low for low, _ in vm_ranges], axis=0))
        self.equations = self.layout.equations(vm_ranges, self.ratings, self.angles)
        self.programme = Programme(self.equations, self.layout.base_mva)
        self.programme.known_order = self.layout.at_every_period(self.layout.order).ravel()
        self.programme.priced_nodes = self.layout.at(
            network.unit_node[network.slack_units[:1]]
        ).ravel()
        self.p = output_limits(self, exp, rate)
        self.q = reactive_power_limits(self)
        self.dc, self.dc_mvar = dc_line_limits(self)
        power_balances(self)
        self.capability_unit, self.capability_weight = capability_curves(self)
        power_factors(self)

    def add_priced(
        self, name: str, low: ArrayLike, high: ArrayLike, costs: Costs | None, **more: ArrayLike
    ) -> Ints:
        """Variables by period and element."""
        shape = (self.layout.periods, np.shape(low)[-1])
        zeros = np.zeros(shape)
        low, high = zeros + np.asarray(low), zeros + np.asarray(high)
        if costs is None or self.costless or not shape[1]:
            return self.programme.add_variables(name, low, high, start=more.get("start", np.nan))
        return add_outputs(self.programme, name, low, high, costs, hours=self.hours, **more)


def power_balances(problem: Statement) -> None:
    """At each node i:  Vi conj(sum of Yij Vj) + load(|Vi|) = the sum of P + jQ of all there.

    A DC line takes T at one end, and gives (1 - its share of loss) T less its fixed loss.
    """
    network, at, supply = problem.network, problem.layout.at, problem.programme.supply
    supply(at(network.unit_node), MW, problem.p)
    supply(at(network.unit_node), MVAR, problem.q)
    if len(lines := network.dc_lines):
        sending, receiving = lines.node
        supply(at(sending), MW, problem.dc, -1.0)
        supply(at(receiving), MW, problem.dc, 1 - lines.loss_share)
        loss_mw = lines.loss_mw * problem.running.dc_lines
        fixed_loss = problem.add_priced("dc loss", loss_mw, loss_mw, None)
        supply(at(receiving), MW, fixed_loss, -1.0)
        supply(at(lines.node.ravel()), MVAR, problem.dc_mvar)
    nodes = problem.layout.nodes
    if len(sources := nodes[~np.isnan(network.source_vm_pu[nodes])]):  # those inside xwards
        free = np.full(len(sources), np.inf)
        supply(at(sources), MVAR, problem.add_priced("source mvar", -free, free, None))
    if len(cut_off := np.flatnonzero(~problem.layout.supplied.all(axis=0))):
        # An unsupplied node has nothing to balance. Free injections keep its rows regular.
        free = np.where(problem.layout.supplied[:, cut_off], 0.0, np.inf)
        for balance, name in ((MW, "unsupplied p"), (MVAR, "unsupplied q")):
            supply(at(nodes[cut_off]), balance, problem.add_priced(name, -free, free, None))


def output_limits(problem: Statement, exp: ArrayLike, rate: ArrayLike) -> Ints:
    """Pmin <= P <= Pmax."""
    layout, low, high = problem.layout, problem.low_mw, problem.high_mw
    demand_mw = layout.draw_mva.real.sum(axis=(0, 2))
    start = even_outputs(low, high, demand_mw, max(layout.size_mva, layout.base_mva))
    return problem.add_priced("p", low, high, problem.costs, exp=exp, rate=rate, start=start)


def reactive_power_limits(problem: Statement) -> Ints:
    """Qmin <= Q <= Qmax."""
    sites = problem.network.sites
    if problem.fixed_set_points:
        free = np.where(sites.holds_voltage, np.inf, 0.0)
        bounds = _zero_unless(problem.running.units, sites.set_mvar - free, sites.set_mvar + free)
        return problem.add_priced("q", *bounds, None)
    tied = ~np.isnan(sites.q_per_mw)
    low, high = np.where(tied, -np.inf, sites.q_min_mvar), np.where(tied, np.inf, sites.q_max_mvar)
    _require_valid(problem.fleet.labels, low, high, sites.q_costs, "Mvar")
    return problem.add_priced(
        "q", *_zero_unless(problem.running.units | tied, low, high), sites.q_costs
    )


def dc_line_limits(problem: Statement) -> tuple[Ints, Ints]:
    """Tmin <= T <= Tmax, and at each converter  Qmin <= Q <= Qmax."""
    lines, running = problem.network.dc_lines, problem.running.dc_lines
    low, high = lines.q_min_mvar.ravel(), lines.q_max_mvar.ravel()
    if problem.fixed_set_points:
        transfers = problem.add_priced("dc", *_zero_unless(running, lines.p_mw, lines.p_mw), None)
        low, high = np.full(len(low), -np.inf), np.full(len(low), np.inf)
    else:
        if len(lines):
            _require_valid(list(lines.labels), lines.min_mw, lines.max_mw, lines.costs, "MW")
            _require_valid(2 * list(lines.labels), low, high, None, "Mvar")
        transfers = problem.add_priced(
            "dc", *_zero_unless(running, lines.min_mw, lines.max_mw), lines.costs
        )
    return transfers, problem.add_priced(
        "dc mvar", *_zero_unless(np.tile(running, 2), low, high), None
    )


def voltage_limits(problem: Statement, network: Network) -> tuple[Floats, Floats]:
    """Vmin <= |V| <= Vmax, with the units that are in service in `network`."""
    if problem.fixed_set_points:
        vm_pu = network.vm_set_pu
        return np.nan_to_num(vm_pu, nan=-np.inf), np.nan_to_num(vm_pu, nan=np.inf)
    low, high, _ = network.voltage_range()
    if len(crossed := np.flatnonzero(np.append(low > high, False)[network.bus_node])):
        buses = [network.bus_labels[bus] for bus in crossed]
        raise InputError(
            f"No voltage is within all the limits of {listed('bus', buses)}. Correct min_vm_pu or "
            "max_vm_pu there, of the units there, or of the buses that switches join to it.",
            elements=buses,
        )
    return low, high


def flow_limits(problem: Statement, enforced: bool) -> tuple[Ints, Ratings]:
    """At each rated end:  |S| <= rating,  |P| <= rating,  or for a current  |S| <= rating |V|."""
    network, branches = problem.network, problem.network.branches
    ratings = branches.full_at_ends() * branches.limit_percent[:, None] / 100
    in_graph = np.zeros(network.links.ends.shape[1] + 1, dtype=bool)
    in_graph[problem.layout.link_numbers] = enforced
    branch, end = np.nonzero(np.isfinite(ratings) & in_graph[branches.link, None])
    kinds = branches.kind
    counts_mvar, is_current = (kinds != "mw")[branch], (kinds == "current")[branch]
    return branch, Ratings(
        branches.link[branch], end, ratings[branch, end], counts_mvar, is_current
    )


def angle_limits(problem: Statement, vm_min_pu: Floats) -> AngleLimits:
    """Across each branch:  minimum <= angle of Vi - angle of Vj <= maximum.

    A limit that the branch's rating implies is left out, except from a problem without costs,
    which may relax the ratings.
    """
    numbers, limits = problem.layout.link_numbers, problem.layout.links.angle_limits_rad
    needed = np.isfinite(limits) & (not problem.fixed_set_points)
    if needed.any() and not problem.costless:
        least, most = _angles_within_ratings(problem.network.links, problem.ratings, vm_min_pu)
        needed &= [least[numbers] <= limits[0], most[numbers] >= limits[1]]
    side, link = np.nonzero(needed)
    sign = 2.0 * side - 1
    return AngleLimits(numbers[link], sign, sign * limits[side, link])


def _angles_within_ratings(links: Links, ratings: Ratings, vm_min_pu: Floats) -> Floats:
    """By link: the least and the most angle difference that the rating of its first end allows.

    With d the angle between Yff Vi and -Yft Vj, the current there satisfies
    |I|^2 >= 4 |Yff Yft| |Vi| |Vj| sin^2(d / 2).
    """
    rated = np.flatnonzero(ratings.counts_mvar & (ratings.end == 0))
    link, rating = ratings.link[rated], ratings.rating[rated]
    near, far = np.maximum(vm_min_pu, 0.0)[links.ends[:, link]]
    y_self, y_mutual = links.y_self[0, link], links.y_mutual[0, link]
    angles = np.full((2, links.ends.shape[1]), [[-np.inf], [np.inf]])
    with np.errstate(divide="ignore", invalid="ignore"):
        current = np.where(ratings.is_current[rated], rating, rating / near)
        sine = current / np.sqrt(4 * np.abs(y_self * y_mutual) * near * far)
        reach = np.where(sine < 0.5, 2 * np.arcsin(sine), np.inf)
    centre = np.angle(-y_mutual * y_self.conj())
    angles[:, link] = centre - reach, centre + reach
    return angles


def capability_curves(problem: Statement) -> tuple[Ints, Floats]:
    """For each side of a unit's curve:  a P + b Q <= c.  Returns each side's unit and its b."""
    curves = {} if problem.fixed_set_points else problem.network.sites.capability
    low, high = problem.low_mw.min(axis=0), problem.high_mw.max(axis=0)
    sides = {unit: curve.rows(low[unit], high[unit]) for unit, curve in curves.items()}
    if nonconvex := [problem.fleet.labels[unit] for unit, rows in sides.items() if rows is None]:
        raise InputError(
            f"The capability curve of {each_of('unit', nonconvex)} does not enclose a convex "
            "region, which --opf needs. Smooth its dents, or give it plain reactive power limits.",
            elements=nonconvex,
        )
    rows = [np.insert(part, 0, unit, axis=1) for unit, part in sides.items() if part is not None]
    owner, a, b, c = np.vstack([np.empty((0, 4)), *rows]).T
    unit = owner.astype(np.intp)
    if len(unit):
        p, q = problem.p[:, unit], problem.q[:, unit]
        most = np.where(problem.running.units[:, unit], c, 1.0)  # Out of service, P = Q = 0.
        problem.programme.add_rows("capability", p.shape, [Term(p, a), Term(q, b)], high=most)
    return unit, b


def power_factors(problem: Statement) -> None:
    """For a dispatchable load that keeps its power factor:  Q = ratio P."""
    ratio = problem.network.sites.q_per_mw
    if len(tied := np.flatnonzero(~np.isnan(ratio))) and not problem.fixed_set_points:
        p, q = problem.p[:, tied], problem.q[:, tied]
        problem.programme.add_rows("power factor", p.shape, [Term(q), Term(p, -ratio[tied])], 0, 0)


def _zero_unless(running: Bools, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    return np.where(running, low, 0.0), np.where(running, high, 0.0)


def _require_valid(
    labels: Sequence[Label], low: Floats, high: Floats, costs: Costs | None, measure: str
) -> None:
    if crossed := [labels[k] for k in np.flatnonzero(low > high).tolist()]:
        raise InputError(
            f"The minimum {measure} of {name_some(crossed)} is above its maximum. Correct one.",
            elements=crossed,
        )
    if costs is None:
        return
    priced = replace(Fleet.of(p_min_mw=low, p_max_mw=high, labels=labels), costs=costs)
    if nonconvex := priced.nonconvex().get("costs"):
        raise InputError(
            f"The cost of the {measure} of {name_some(nonconvex)} is not convex, which --opf "
            "needs. Give it a slope that never falls.",
            elements=nonconvex,
        )
