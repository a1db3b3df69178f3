"""Load shedding and slack injections, to show what an infeasible case lacks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kronflow.model.types import Complexes, Floats
from kronflow.network.opf.problem import MVAR, MW, Statement
from kronflow.solvers.engines.programme import ProgrammeResult

_SLACK_INJECTION_PENALTY = 30.0
"""The cost of a slack injection, as a multiple of the cost of load shedding."""


@dataclass(frozen=True, eq=False)
class Shedding:
    """What a solution sheds, curtails and injects, by period and node of the layout."""

    shed_mw: Floats
    curtailed_mw: Floats
    slack_injection_mva: Complexes


def allow_shedding(problem: Statement, price: ArrayLike) -> None:
    """Allow load shedding, and curtailment of must-run generation, at `price` per MW, by period.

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


def allow_slack_injections(problem: Statement, price: ArrayLike) -> None:
    """Allow any active and reactive injection at any node, at a multiple of the shedding price.

    The problem is then infeasible only if no voltages within their limits satisfy the branch
    limits.
    """
    nodes = problem.layout.at(problem.layout.nodes)
    penalty = _SLACK_INJECTION_PENALTY * _by_period(price) + np.zeros(nodes.shape)
    # Reactive power costs less, so that a lack of it is not made up with active power.
    costs = np.array([[penalty, penalty], [penalty / 3, penalty / 3]])
    # A quadratic term breaks the ties between buses that a very short branch joins.
    c2 = costs / problem.layout.base_mva
    injected = problem.programme.add_variables(
        "slack injections", 0, np.inf, c1=costs, c2=c2, start=0
    )
    for balance in (MW, MVAR):
        problem.programme.supply(nodes, balance, injected[balance, 0])
        problem.programme.supply(nodes, balance, injected[balance, 1], -1.0)


def shedding_in(found: ProgrammeResult) -> Shedding:
    """Of a problem that allows shedding, slack injections or both."""
    given = found.values
    shed = given["shed"] if "shed" in given else 0 * given["slack injections"][0, 0]
    (p_in, p_out), (q_in, q_out) = found.values.get(
        "slack injections", np.zeros((2, 2, *shed.shape))
    )
    return Shedding(shed, given.get("curtailed", shed), p_in - p_out + 1j * (q_in - q_out))


def _by_period(price: ArrayLike) -> Floats:
    return np.reshape(np.asarray(price, dtype=float), (-1, 1))
