"""Power flows at given outputs over many periods, and the flows behind known voltages."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.circuit import Equations
from kronflow.grid.power_flow import Flow
from kronflow.grid.timeline import Timeline
from kronflow.model.errors import ConvergenceError
from kronflow.model.types import Complexes, Floats
from kronflow.network.further_slacks import at_their_angles, by_dc_flow
from kronflow.network.islands import flows_at

Period = tuple[Floats, list[Flow]]
"""All units' outputs, with each slack's as it must be, and the flow of each present island."""


def flows_at_outputs(timeline: Timeline, p_mw: Floats) -> Iterator[Period]:
    """Each period starts from the one before, and the slacks take up the balance.

    An output of NaN is that of a further slack which keeps its voltage angle.
    """
    flows: list[Flow] = []
    before_mw = None

    def flows_of(case: Case, outputs: Floats) -> list[Flow]:
        islands = case.require_network("a power flow").islands
        pairs = () if case.enforce_q_limits else zip(islands, flows, strict=False)
        near = [island.flow(outputs[island.units], flow) for island, flow in pairs]
        flows[:] = filter(None, near)
        if len(flows) < len(islands):
            flows[:] = [state.point.flow for state in flows_at(case, outputs)]
        return flows.copy()

    for t, outputs in enumerate(p_mw):
        case, topology = timeline.case_at(t), timeline.topology(t)
        network = case.require_network("a power flow")
        if t and topology is not timeline.topology(t - 1):
            flows[:], before_mw = [], None
        keeps_angle = np.isnan(outputs[topology.units]) & network.further_ext_grids
        given = np.nan_to_num(outputs[topology.units])
        solve = partial(
            at_their_angles, case, keeps_angle=keeps_angle, flows_of=partial(flows_of, case)
        )
        solved = None
        if before_mw is not None and keeps_angle.any():
            with suppress(ConvergenceError):
                solved = solve(np.where(keeps_angle, before_mw, given))
        try:
            before_mw, found = solved or solve(by_dc_flow(network, given, keeps_angle))
        except ConvergenceError as error:
            raise timeline.at_period(t, error) from None
        before_mw[network.slack_units] += [flow.imbalance_mw for flow in found]
        yield topology.by_unit(before_mw), found


def flows_at_voltages(timeline: Timeline, p_mw: Floats, v: Complexes) -> Iterator[Period]:
    """For a schedule that is solved already."""
    case = timeline.case
    for t, outputs in enumerate(p_mw):
        network = timeline.topology(t).network
        if network.loads.shares is not None:
            network = timeline.case_at(t).require_network("a power flow")
        flows = []
        for island in network.islands:
            equations, own = island.equations, v[t, island.nodes]
            if case.enforce_q_limits:
                released = np.abs(np.abs(own) - equations.vm_set_pu) > 1e-10
                equations = Equations(
                    island.circuit, np.where(released, np.nan, equations.vm_set_pu)
                )
            flow = Flow(equations, own, island.circuit.injections(own), island.single_slack())
            flows.append(flow.under(island.dependent_mva))
        yield outputs, flows


def with_loads_as_slack(flow: Flow, load_mva: Complexes) -> Flow:
    """The same flow, balanced by scaling these loads by node. Without any, the slack stays."""
    total_mw = load_mva.real.sum()
    return replace(flow, share=load_mva / total_mw, imbalance_mw=0.0) if total_mw > 1e-9 else flow
