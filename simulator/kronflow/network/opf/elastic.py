"""Ways for a problem to give way at a price, so that one with no solution shows what it lacks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kronflow.model.types import Complexes, Floats
from kronflow.network.opf.problem import MVAR, MW, Statement
from kronflow.solvers.engines.programme import ProgrammeResult

_AS_LAST_RESORT = 30.0
"""How much dearer than shedding it is to conjure power."""


@dataclass(frozen=True, eq=False)
class Relief:
    """What a problem took, by period and place."""

    shed_mw: Floats
    curtailed_mw: Floats
    conjured_mva: Complexes


def allow_shedding(problem: Statement, price: ArrayLike) -> None:
    """At `price` a MW, by period: loads may be shed, and generation that must run curtailed.

    Both keep their power factor.
    """
    layout, network = problem.layout, problem.network
    taken, given = np.zeros((2, layout.periods, layout.size), dtype=complex)
    for elements, mva in (
        (network.loads, layout.loads_mva),
        (network.fixed_outputs, -layout.outputs_mva),
    ):
        taken += layout.summed(elements, mva * (mva.real > 0))
        given -= layout.summed(elements, mva * (mva.real < 0))
    ratio = 0.0 if problem.fixed_set_points else np.nan_to_num(network.sites.q_per_mw)
    forced = np.clip(0, problem.low_mw, problem.high_mw) * (1 + 1j * ratio)
    units = layout.at(network.unit_node)
    np.add.at(taken.reshape(-1), units, -forced * (forced.real < 0))
    np.add.at(given.reshape(-1), units, forced * (forced.real > 0))
    for name, most, sign in (("shed", taken, 1.0), ("curtailed", given, -1.0)):
        mw = most.real
        mvar_per_mw = np.divide(most.imag, mw, out=np.zeros(mw.shape), where=mw > 0)
        cut = problem.programme.add_variables(name, 0.0, mw, c1=_by_period(price), start=0.0)
        problem.programme.supply(layout.at(layout.nodes), MW, cut, sign)
        problem.programme.supply(layout.at(layout.nodes), MVAR, cut, sign * mvar_per_mw)


def allow_conjuring(problem: Statement, price: ArrayLike) -> None:
    """Any node may take or give any MW and Mvar, at a multiple of the price of shedding.

    Only branch limits that no voltages in range can keep are then left without a solution.
    """
    nodes = problem.layout.at(problem.layout.nodes)
    dear = _AS_LAST_RESORT * _by_period(price) + np.zeros(nodes.shape)
    # Mvar cost less, so that a lack of them is not made up for with MW.
    costs = np.array([[dear, dear], [dear / 3, dear / 3]])
    # A rising price settles the ties between buses that a very short branch joins.
    rise = costs / problem.layout.base_mva
    conjured = problem.programme.add_variables("conjured", 0, np.inf, c1=costs, c2=rise, start=0)
    for balance in (MW, MVAR):
        problem.programme.supply(nodes, balance, conjured[balance, 0])
        problem.programme.supply(nodes, balance, conjured[balance, 1], -1.0)


def relief_taken(found: ProgrammeResult) -> Relief:
    shed = found.values["shed"]
    (p_in, p_out), (q_in, q_out) = found.values.get("conjured", np.zeros((2, 2, *shed.shape)))
    return Relief(shed, found.values["curtailed"], p_in - p_out + 1j * (q_in - q_out))


def _by_period(price: ArrayLike) -> Floats:
    return np.reshape(np.asarray(price, dtype=float), (-1, 1))
