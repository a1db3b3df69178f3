"""The AC problem of each period, as the balances of a horizon."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.topology import Topology
from kronflow.grid.unapplied import require_fixed_set_points
from kronflow.model.errors import InputError
from kronflow.model.horizon import Horizon
from kronflow.model.types import Complexes, Floats
from kronflow.model.violation import Violation
from kronflow.network.opf.elastic import allow_shedding, allow_slack_injections, shedding_in
from kronflow.network.opf.least_overload import least_overload_problem
from kronflow.network.opf.problem import Statement
from kronflow.network.opf.solution import OpfSolution, read
from kronflow.network.overloads import overloaded_branches
from kronflow.solvers.engines.programme import ProgrammeResult


class NetworkBalances:
    def __init__(
        self,
        case: Case,
        horizon: Horizon,
        penalties: Floats | None = None,
        *,
        loads_mva: Complexes | None = None,
        outputs_mva: Complexes | None = None,
        topologies: Sequence[Topology] = (),
        least_overload: bool = False,
    ) -> None:
        """With `penalties`, load may be shed and generation curtailed. With `least_overload`,
        nothing has a cost but the excess over the branch limits."""
        if case.enforce_q_limits:
            coupling = " and ".join(horizon.beyond_ramps())
            cure = "" if coupling else ", or use --method newton, which goes period by period"
            coupling = coupling or "ramps that bind"
            raise InputError(
                f"--enforce-q-limits cannot be combined with {coupling}. Use --opf instead{cure}."
            )
        if not case.opf:
            require_fixed_set_points(case)
        exp, rate = horizon.priced_exponentials()
        state = partial(
            Statement,
            case.require_network("this schedule"),
            horizon.fleet,
            ranges_mw=(horizon.low_mw, horizon.high_mw),
            costs=horizon.priced_costs(),
            hours=horizon.hours,
            loads_mva=loads_mva,
            outputs_mva=outputs_mva,
            topologies=topologies,
            exp=exp,
            rate=rate,
            line_limits=case.line_limits,
            fixed_set_points=not case.opf,
        )
        self.statement = statement = least_overload_problem(state) if least_overload else state()
        self.programme, self.p = statement.programme, statement.p
        if penalties is not None:
            allow_shedding(statement, penalties)
            allow_slack_injections(statement, penalties / 10)

    def solution(self, outcome: ProgrammeResult) -> OpfSolution:
        return read(self.statement, outcome)

    def misses(self, outcome: ProgrammeResult) -> tuple[Floats, Floats]:
        shedding = shedding_in(outcome)
        mismatch_mw = (
            shedding.curtailed_mw - shedding.shed_mw - shedding.slack_injection_mva.real
        ).sum(axis=1)
        return mismatch_mw, (
            shedding.shed_mw + shedding.curtailed_mw + abs(shedding.slack_injection_mva)
        ).sum(1)

    def is_local(self, outcome: ProgrammeResult) -> bool:
        """Whether the worst imbalance is local: some unit of its island could not relieve it."""
        network, t = self.statement.network, self.misses(outcome)[1].argmax()
        prices = np.nan_to_num(self.solution(outcome).node_prices[t].real)
        worst = int(np.abs(prices).argmax())
        island = next(island for island in network.islands if worst in island.nodes)
        at_units = prices[network.unit_node[island.units]] / prices[worst]
        return bool(at_units.min() < 0.5 or shedding_in(outcome).slack_injection_mva.imag.any())

    def overloads(self, outcome: ProgrammeResult) -> tuple[Violation, ...]:
        """After `least_overload`: those of the worst period."""
        running, v = self.statement.running, self.solution(outcome).v
        found = (
            overloaded_branches(network, v[running.number == number])
            for number, network in enumerate(running.networks)
        )
        return tuple(
            max(found, key=lambda lines: max((o.value / o.limit for o in lines), default=0))
        )

    def binding_voltages(self, outcome: ProgrammeResult) -> tuple[Violation, ...]:
        """In the period of the worst imbalance, by falling shadow price."""
        network, found = self.statement.network, self.solution(outcome)
        t, node = self.misses(outcome)[1].argmax(), network.bus_node
        shadow_prices = np.nan_to_num(np.abs(found.vm_shadow_prices[t, node]))
        shadow_prices *= not self.statement.fixed_set_points
        return tuple(
            Violation(
                "voltage", bus, pu, pu, 0.0, "pu", f"bus {bus} is at its limit of {pu:.6g} pu"
            )
            for k in np.argsort(-shadow_prices)[
                : (shadow_prices > 1e-2 * shadow_prices.max()).sum()
            ]
            for bus, pu in [(network.bus_labels[k], float(abs(found.v[t, node[k]])))]
        )
