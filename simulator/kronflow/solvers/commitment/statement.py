"""The mixed-integer programme of a unit commitment: all its blocks but the power balance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kronflow.model.types import Bools, Floats, Ints
from kronflow.solvers.commitment.rules import UnitRules
from kronflow.solvers.commitment.segments import CostSegments
from kronflow.solvers.engines.highs import LinearForm
from kronflow.solvers.engines.programme import Programme, Term
from kronflow.solvers.horizon.blocks import (
    commitment,
    committed_outputs,
    emission_cap,
    reserve,
    storage,
)

_PENALTY = 1e4
"""The price of a missed MWh, in multiples of the typical incremental cost."""


class CommitmentStatement:
    """Callers add the balance to `programme`, over the outputs `p` and the statuses `on`."""

    def __init__(self, rules: UnitRules, segments: CostSegments) -> None:
        self.rules, horizon = rules, rules.horizon
        self.programme = programme = Programme()
        self.statuses = commitment.add(programme, rules, segments.cost_at_low)
        self.on = self.statuses.on
        self.segments = segments
        self.p, self.fill = committed_outputs.add(programme, rules, self.statuses, segments)
        self.discharging = self._add_storage()
        if horizon.emission_cap_t is not None:
            terms = [
                Term(self.on, segments.emission_at_low),
                Term(self.fill, segments.emission_slope),
            ]
            programme.add_rows(emission_cap.NAME, (), terms, high=horizon.emission_cap_t)
        prices = np.abs(segments.cost_slope / horizon.hours[:, None])
        typical = float(prices.mean()) if prices.any() else 1.0
        price = _PENALTY * typical * horizon.hours[:, None] * np.ones(3)
        self.missed = programme.add_variables("missed", 0.0, 0.0, c1=price)
        """By period: a shortfall of power, a surplus, and a shortfall of reserve. They are zero
        unless a caller lifts their upper bounds."""
        if horizon.reserve_mw is not None:
            programme.add_term(reserve.NAME, Term(self.missed[:, 2]))

    def exclude(self, commitments: list[Bools]) -> None:
        """At least one status must differ from each of these."""
        for k, on in enumerate(commitments):
            terms = [Term(self.on, np.where(on, -1.0, 1.0))]
            self.programme.add_rows(f"excluded {k}", (), terms, low=1 - on.sum())

    def require_one_of(self, groups: Sequence[tuple[int, Bools]]) -> None:
        """In each of these periods, at least one of these units is on."""
        for k, (t, units) in enumerate(groups):
            if t < len(self.on):
                self.programme.add_rows(f"one on {k}", (), [Term(self.on[t, units])], low=1.0)

    def emission_weights(self) -> Floats:
        """By variable: its part in the emissions under a cap."""
        weights = np.zeros(self.programme.variable_count)
        weights[self.on] = self.segments.emission_at_low
        weights[self.fill] = self.segments.emission_slope
        return weights

    def misses_mw(self, x: Floats) -> Floats:
        """By period."""
        missed_mw = x[self.missed].sum(axis=1)
        return missed_mw * (missed_mw > 1e-6)

    def linear_form(self) -> LinearForm:
        """Whole statuses make the starts and stops whole too."""
        return LinearForm.of(self.programme, np.append(self.on, self.discharging))

    def allowing_misses(self, form: LinearForm) -> LinearForm:
        high = form.high.copy()
        high[self.missed] = np.inf
        return replace(form, high=high)

    def statuses_in(self, x: Floats) -> Bools:
        return np.asarray(x[self.on] > 0.5)

    def _add_storage(self) -> Ints:
        """A binary variable keeps each storage unit with losses from charging as it discharges."""
        programme, horizon = self.programme, self.rules.horizon
        if (storage_units := horizon.storage_units()) is None:
            return np.zeros(0, dtype=np.intp)
        own = horizon.fleet.is_storage
        storage.add(programme, horizon, self.p, np.zeros((len(horizon), own.sum())))
        low_mw, high_mw = self.rules.low_mw[:, own], self.rules.high_mw[:, own]
        either = (storage_units.efficiencies.prod(axis=0) < 1) & (low_mw < 0) & (high_mw > 0)
        p, charge = self.p[:, own][either], programme.variables["charge"][either]
        discharging = programme.add_variables("discharging", 0.0, np.ones(len(p)))
        terms = [Term(p), Term(charge), Term(discharging, -high_mw[either])]
        programme.add_rows("discharges only", len(p), terms, high=0.0)
        terms = [Term(charge), Term(discharging, -low_mw[either])]
        programme.add_rows("charges only", len(p), terms, high=-low_mw[either])
        return discharging
