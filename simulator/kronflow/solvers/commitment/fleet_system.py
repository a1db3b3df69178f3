"""The power balance of a fleet in a unit commitment, with or without a loss formula.

    the sum of p[t] = demand[t] + loss[t]

The loss lies above each tangent of its formula, and below a plane through zero. Both hold for
every schedule, so the programme remains a relaxation.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.errors import ConvergenceError
from kronflow.model.horizon import Horizon
from kronflow.model.options import Settings
from kronflow.model.types import Bools, Floats
from kronflow.solvers.commitment.rules import UnitRules
from kronflow.solvers.commitment.search import FixedDispatch
from kronflow.solvers.commitment.statement import CommitmentStatement
from kronflow.solvers.engines.programme import Term
from kronflow.solvers.horizon.balances import FleetBalances
from kronflow.solvers.horizon.convex import Optimiser


class FleetSystem:
    def __init__(
        self, rules: UnitRules, settings: Settings, *, allows_surplus: bool = False
    ) -> None:
        self.rules, horizon = rules, rules.horizon
        self.settings, self.allows_surplus = settings, allows_surplus
        self.curved = [(served, loss) for served, loss in horizon.formulas() if loss.b.any()]
        self.is_relaxation, self.is_exact = not rules.may_trade_without_limit, not self.curved
        self.tangent_points_mw: list[Floats] = []
        self.surplus_sets: list[tuple[int, Bools]] = []
        """Periods, each with units that give too much there if they all run."""
        if self.curved:
            high_mw = rules.high_mw.clip(0)
            share = horizon.demand_mw / np.maximum(high_mw.sum(axis=1), 1e-9)
            self.tangent_points_mw = [0 * high_mw, share.clip(0, 1)[:, None] * high_mw]

    def add_balance(self, statement: CommitmentStatement) -> None:
        programme, p, horizon = statement.programme, statement.p, self.rules.horizon
        gain, needed_mw = np.ones(p.shape), horizon.demand_mw
        for served, loss in horizon.formulas():
            gain[served], needed_mw = 1 - loss.b0, needed_mw + served * loss.b00
        terms = [Term(p, gain), Term(statement.missed[:, :2], (1, -1))]
        most_mw = np.inf if self.allows_surplus else needed_mw
        programme.add_rows("balance", len(p), terms, needed_mw, most_mw)
        if self.curved:
            self._add_losses(statement)
        for k, (t, units) in enumerate(self.surplus_sets):
            terms = [Term(statement.on[t, units])]
            programme.add_rows(f"surplus {k}", (), terms, high=units.sum() - 1)

    def optimiser(self) -> Optimiser[FleetBalances]:
        return Optimiser(FleetBalances, self.settings)

    def dispatch(self, fixed: Horizon, proposed_mw: Floats) -> FixedDispatch:
        try:
            found = self.optimiser().optimum(fixed, priced=False)
        except ConvergenceError:
            return FixedDispatch(None, lower_bound=-np.inf)
        if self.curved:
            self.tangent_points_mw.append(proposed_mw if found is None else found.p_mw)
        if found is None:
            if self.curved:
                self._find_surplus_sets(fixed)
            return FixedDispatch(None, has_new_cuts=bool(self.curved))
        emitted_t = float(fixed.emissions_t(found.p_mw).sum())
        cost = fixed.cost(found.p_mw) + fixed.emission_price * emitted_t
        proved = not self.curved or found.balances.is_proved(found.outcome)
        price = float(np.average(found.balances.prices(found.outcome), weights=fixed.hours))
        bound = cost - found.optimality_gap if proved else -np.inf
        return FixedDispatch(found, cost, bound, bool(self.curved), price)

    def _add_losses(self, statement: CommitmentStatement) -> None:
        """P'BP is a convex part P'(B + sI)P, less s P'P. The chord of P'P lies above it."""
        programme, p, on = statement.programme, statement.p, statement.on
        most_mw = np.where(np.any([served for served, _ in self.curved], axis=0), np.inf, 0.0)
        lost = programme.add_variables("losses", -most_mw, most_mw)
        programme.add_term("balance", Term(lost, -1.0))
        for k, (served, loss) in enumerate(self.curved):
            low, high = self.rules.low_mw[served], self.rules.high_mw[served]
            shift = max(-float(np.linalg.eigvalsh(loss.b)[0]), 0.0)
            chord = [Term(p[served], shift * (low + high)), Term(on[served], -shift * low * high)]
            for n, points_mw in enumerate(self.tangent_points_mw):
                half_slope = points_mw[served] @ loss.b + shift * points_mw[served]
                terms = [Term(lost[served]), Term(p[served], -2 * half_slope), *chord]
                least_mw = -(half_slope * points_mw[served]).sum(axis=1)
                programme.add_rows(f"loss tangents {k} {n}", len(low), terms, least_mw)
            # With each (BP)i between its least and its most, Pi (BP)i has a linear ceiling.
            floor, top = low.clip(None, 0), high.clip(0)
            most = top @ loss.b.clip(0) + floor @ loss.b.clip(None, 0)
            least = floor @ loss.b.clip(0) + top @ loss.b.clip(None, 0)
            terms = [Term(lost[served]), Term(p[served], -most)]
            ceiling_mw = (-floor * (most - least)).sum(axis=1)
            programme.add_rows(f"loss ceiling {k}", len(low), terms, high=ceiling_mw)

    def _find_surplus_sets(self, fixed: Horizon) -> None:
        """Where no unit loses all of a further MW, more units or more output only add surplus."""
        rules, on = self.rules, fixed.is_running()
        surplus = fixed.mismatch_mw(np.where(on, rules.low_mw, 0.0)) > 1e-6
        for served, loss in self.curved:
            for t in np.flatnonzero(served & surplus).tolist():
                reach_mw = np.maximum(rules.high_mw[t], -rules.low_mw[t])
                if (2 * np.abs(loss.b) @ reach_mw + loss.b0 < 1).all():
                    self.surplus_sets.append((t, on[t] & (rules.low_mw[t] > 0)))
