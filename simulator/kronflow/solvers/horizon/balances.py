"""sum of p[t] = demand[t] + loss(p[t]): the balances of a fleet, with or without a formula."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from kronflow.model.horizon import Horizon
from kronflow.model.types import Floats, Ints
from kronflow.solvers.engines.cholesky import is_definite
from kronflow.solvers.engines.outputs import add_outputs
from kronflow.solvers.engines.programme import Programme, ProgrammeResult, Term


class Balances(Protocol):
    """A programme with the outputs `p`, their costs, and the constraints within each period."""

    programme: Programme
    p: Ints

    def misses(self, outcome: ProgrammeResult) -> tuple[Floats, Floats]:
        """If they were stated with penalties: by period, the generation less demand and losses,
        and the size of all that is missed."""


class FleetBalances:
    def __init__(self, horizon: Horizon, penalties: Floats | None = None) -> None:
        """With `penalties`, by period and per MW, the balances are soft constraints."""
        self.horizon = horizon
        delivery, needed_mw = np.ones(horizon.low_mw.shape), horizon.demand_mw
        for periods, loss in horizon.formulas():
            delivery[periods], needed_mw = 1 - loss.b0, needed_mw + periods * loss.b00
        curved = any(loss.b.any() for _, loss in horizon.formulas())
        ranges = horizon.high_mw - horizon.low_mw
        typical_mw = float(np.median(ranges[ranges > 0])) if ranges.any() else 1.0
        base = min(typical_mw, float(np.abs(horizon.demand_mw).max()) or typical_mw)
        self.losses = _Losses(horizon, needed_mw, base) if curved else None
        self.programme = programme = Programme(self.losses, base)
        exp, rate = horizon.priced_exponentials()
        box = horizon.low_mw, horizon.high_mw
        self.p = add_outputs(
            programme, "p", *box, horizon.priced_costs(), hours=horizon.hours, exp=exp, rate=rate
        )
        terms = [Term(self.p, delivery)]
        if penalties is not None:
            costs = np.column_stack([penalties, penalties])
            terms.append(Term(programme.add_variables("missed", 0, np.inf, c1=costs), (1, -1)))
        if self.losses is None:
            programme.add_rows("balance", len(horizon), terms, needed_mw, needed_mw)
            return
        nodes, size = self.losses.nodes, len(horizon.fleet)
        for side in (0, 1):
            programme.supply(nodes[:, : (size + 1 - side) // 2], side, self.p[:, side::2])
        for term in terms:
            programme.supply(nodes[:, -1:], 1, term.variables, term.weight)

    def prices(self, outcome: ProgrammeResult) -> Floats:
        """Per MWh, in each period."""
        if self.losses is None:
            return outcome.prices["balance"] / self.horizon.hours
        return outcome.balance_prices[self.losses.nodes[:, -1], 1] / self.horizon.hours

    def is_proved(self, outcome: ProgrammeResult) -> bool:
        """The optimality conditions prove the optimum if the Lagrangian is convex at its prices."""
        horizon, prices = self.horizon, self.prices(outcome)
        ends = np.clip([horizon.low_mw, horizon.high_mw], -1e12, 1e12)
        least = horizon.priced_costs().curvature(ends).min(axis=0)
        for periods, loss in horizon.formulas():
            for t in np.flatnonzero(periods):
                movable = horizon.high_mw[t] > horizon.low_mw[t]
                hessian = 2 * prices[t] * loss.b[np.ix_(movable, movable)]
                rounding = 1e-12 * len(movable) * np.abs(hessian).max(initial=0) + 1e-300
                if not is_definite(hessian + np.diag(least[t, movable] + rounding)):
                    return False
        return True

    def misses(self, outcome: ProgrammeResult) -> tuple[Floats, Floats]:
        return outcome.values["missed"] @ [-1.0, 1.0], outcome.values["missed"].sum(axis=1)


class _Losses:
    """The quadratic part of a formula, as the engine's `NonlinearPart`.

    A period's states are copies of its outputs, two to a node, with every pair of nodes joined.
    Each copy's balance ties it to its output. The last balance of all is that of the period.
    """

    def __init__(self, horizon: Horizon, needed_mw: Floats, base: float) -> None:
        periods, size = horizon.low_mw.shape
        count = size // 2 + 1
        self.nodes = np.arange(periods * count).reshape(periods, count)
        self.pairs = np.triu_indices(count, 1)
        self.edges = np.array([self.nodes[:, end].ravel() for end in self.pairs])
        self.is_copy = np.arange(2 * count) < size
        self.high = np.tile(np.where(self.is_copy, np.inf, 0.0), periods).reshape(-1, 2)
        self.low = -self.high
        spare = (0, 2 * count - size)
        middle = np.clip(horizon.demand_mw[:, None] / size, horizon.low_mw, horizon.high_mw)
        self.start = np.pad(middle / base, ((0, 0), spare)).reshape(-1, 2)
        self.limit_edge, self.limit_scale = np.zeros(0, dtype=np.intp), np.zeros(0)
        self.b, self.needed = np.zeros((periods, 2 * count, 2 * count)), needed_mw / base
        for served, loss in horizon.formulas():
            self.b[served, :size, :size] = loss.b * base

    def evaluate(self, states: Floats) -> tuple[Floats, Floats]:
        copies = states.reshape(len(self.nodes), -1)
        self.slopes, demands = 2 * (self.b @ copies[..., None])[..., 0], copies.copy()
        demands[:, -1] = self.needed + (self.slopes * copies).sum(axis=1) / 2
        return demands.reshape(-1, 2), self.limit_scale

    def linearise(
        self, prices: Floats, limit_prices: Floats, diagonal: Floats, coupling: Floats
    ) -> Floats:
        (periods, count), (first, second) = self.nodes.shape, self.pairs
        own, slopes = np.arange(count), self.slopes.reshape(periods, count, 2)
        blocks = self.b.reshape(periods, count, 2, count, 2).swapaxes(2, 3)
        price = 2 * prices[self.nodes[:, -1], 1, None, None, None]
        diagonal = diagonal.reshape(periods, count, 4, 4)
        coupling = coupling.reshape(periods, len(first), 4, 4)
        diagonal[:, :, :2, :2] = price * blocks[:, own, own]
        coupling[:, :, :2, :2] = price * blocks[:, first, second]
        diagonal[:, :, [0, 1], [2, 3]] = self.is_copy.reshape(count, 2)
        diagonal[:, -1, :2, 3] = slopes[:, -1]
        diagonal[:, :, 2:, :2] = diagonal[:, :, :2, 2:].swapaxes(2, 3)
        coupling[..., :2, 3][:, second == count - 1] = slopes[:, :-1]
        return np.zeros((0, 4))

    def longest_step(self, change: Floats) -> float:
        return np.inf
