"""The interior point's solution, as the network's voltages, outputs and prices."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from kronflow.grid.operating_point import OperatingPoint, SetPoints
from kronflow.model.progress import Round
from kronflow.model.types import Complexes, Floats, Ints
from kronflow.network.opf.problem import Statement
from kronflow.solvers.engines.programme import ProgrammeResult


@dataclass(frozen=True, eq=False)
class OpfSolution:
    """From `read`, every array has a first axis of periods, which `period` takes away.

    Costs and prices are per hour. A shadow price is the saving for each unit that the limit
    rises: positive on an upper limit that binds, negative on a lower one, and otherwise zero.
    """

    p_mw: Floats
    q_mvar: Floats
    """Both by unit."""
    v: Complexes
    node_prices: Complexes
    """Both by node, with a last NaN. LMPs are of active (real) and reactive (imaginary) power."""
    dc_mw: Floats
    dc_mvar: Floats
    """Shape (2, DC lines)."""
    other_cost: Floats
    """The cost of reactive power and of the DC transfers."""
    branch_worth: Floats
    """By branch: the shadow price of its limit, times the limit."""
    end_prices: Floats
    """Shape (branches, 2): the saving for each MVA more that an end may carry."""
    vm_shadow_prices: Floats
    """By node, with a last NaN; per pu."""
    angle_shadow_prices: Floats
    """By link, per radian."""
    q_shadow_prices: Floats
    """By unit, including that of its capability curve."""
    dc_shadow_prices: Floats
    dc_mvar_shadow_prices: Floats
    fixed_set_points: bool
    rounds: tuple[Round, ...] = ()

    def period(self, t: int) -> OpfSolution:
        values: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)}
        return OpfSolution(
            **{k: v[t] if isinstance(v, np.ndarray) else v for k, v in values.items()}
        )

    @property
    def point(self) -> OperatingPoint:
        """Of one period."""
        decided = SetPoints(self.q_mvar, self.dc_mw, self.dc_mvar)
        return OperatingPoint(self.p_mw, self.v, None if self.fixed_set_points else decided)


def read(problem: Statement, found: ProgrammeResult) -> OpfSolution:
    network, layout, values = problem.network, problem.layout, found.values
    periods, per_hour = layout.periods, 1 / problem.hours[:, None]
    v = layout.by_node(found.states[:, 1] * np.exp(1j * found.states[:, 0]))
    ratings, angles = problem.ratings, problem.angles
    flow_prices, angle_prices = (
        part.reshape(periods, -1) * per_hour
        for part in np.split(found.limit_prices, [periods * len(ratings.link)])
    )
    # A limit on current is (|S|^2 - (rating v)^2) / 2 rating, so its slope by the rating is v^2.
    vm_pu = np.abs(v[:, network.links.ends[ratings.end, ratings.link]])
    growth = np.where(ratings.is_current, vm_pu, 1.0)
    flow_prices *= growth / layout.base_mva
    end_prices = np.zeros((periods, len(network.branches), 2))
    end_prices[:, problem.rated_branch, ratings.end] = flow_prices
    flow_prices *= growth * ratings.rating

    def saving(name: str) -> Floats:
        return 0.0 - found.prices[name] * per_hour

    q_prices = np.where(np.isnan(network.sites.q_per_mw), saving("q"), 0.0)
    if len(problem.capability_unit):
        of_sides = saving("capability") * problem.capability_weight
        q_prices += _summed(problem.capability_unit, of_sides, q_prices.shape[1])
    other_cost = np.zeros(periods)
    for costs, name in ((network.sites.q_costs, "q"), (network.dc_lines.costs, "dc")):
        if costs is not None and not problem.fixed_set_points:
            other_cost += costs.value(values[name]).sum(axis=1)
    return OpfSolution(
        p_mw=values["p"],
        q_mvar=values["q"],
        v=v,
        node_prices=layout.by_node(found.balance_prices @ np.array([1, 1j])) * per_hour,
        dc_mw=values["dc"],
        dc_mvar=values["dc mvar"].reshape(periods, 2, -1),
        other_cost=other_cost,
        branch_worth=_summed(problem.rated_branch, flow_prices, len(network.branches)),
        end_prices=end_prices,
        vm_shadow_prices=0.0 - layout.by_node(found.state_prices[:, 1]) * per_hour,
        angle_shadow_prices=_summed(
            angles.link, angle_prices * angles.sign, network.links.ends.shape[1]
        ),
        q_shadow_prices=q_prices,
        dc_shadow_prices=saving("dc"),
        dc_mvar_shadow_prices=saving("dc mvar").reshape(periods, 2, -1),
        fixed_set_points=problem.fixed_set_points,
    )


def _summed(owner: Ints, values: Floats, count: int) -> Floats:
    """From (periods, parts) to (periods, owners)."""
    where = owner + count * np.arange(len(values))[:, None]
    total = np.bincount(where.ravel(), values.ravel(), count * len(values))
    return total.reshape(len(values), count).astype(float)
