"""The limits that are enforced after an outage, as one numbered list.

The branches' emergency ratings come first. If voltages are enforced, the lower limit of every node
follows, and then its upper limit. Each quantity is scaled so that its ratio to its limit is 1 at
the limit, and so flows and voltages are screened, priced and relaxed by the same code.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.grid.contingency.monitored import MonitoredEnds
from kronflow.grid.network import Network
from kronflow.model.types import Complexes, Floats

_VOLTAGE_SPAN_PU = 0.2
"""The excess voltage that counts as much as an overload of 100 %, unless the range is wider."""
_VOLTAGE_LIMIT_IN_BASES = 2.0
"""The flow that stands for a voltage at its limit, in units of the problem's MVA base."""


@dataclass(frozen=True)
class Limit:
    """The emergency rating of a branch, or one side of a node's emergency voltage range."""

    element: int
    """The branch's position, or the node's number."""
    side: int = 0
    """0 for a branch; -1 for a lower voltage limit, and 1 for an upper one."""


class EmergencyLimits:
    def __init__(
        self,
        network: Network,
        monitored: MonitoredEnds,
        loading_percent: Floats,
        vm_range_pu: tuple[float, float] | None,
        base_mva: float,
    ) -> None:
        self.monitored, self.vm_range_pu = monitored, vm_range_pu
        self.loading_percent = np.nan_to_num(loading_percent, nan=np.inf)
        self._full_mva, self._nodes = network.branches.full_mva, network.size
        self._has_bus = np.isin(np.arange(network.size), network.bus_node)
        low, high = vm_range_pu or (0.0, 0.0)
        self.span_pu = max(_VOLTAGE_SPAN_PU, high - low)
        self.voltage_limit_mva = _VOLTAGE_LIMIT_IN_BASES * base_mva

    def ratios(self, v: Complexes, loading_percent: Floats) -> Floats:
        """Each quantity over its limit. Arguments and result have a column for each outage."""
        of_branches = loading_percent / self.loading_percent[:, None]
        if self.vm_range_pu is None:
            return of_branches
        vm_pu = np.where(self._has_bus[:, None], np.abs(v), np.nan)
        excess = self.vm_range_pu[0] - vm_pu, vm_pu - self.vm_range_pu[1]
        return np.vstack([of_branches, *(np.fmax(1 + e / self.span_pu, 0.0) for e in excess)])

    def limit(self, number: int) -> Limit:
        if (beyond := number - len(self.loading_percent)) < 0:
            return Limit(number)
        is_upper, node = divmod(beyond, self._nodes)
        return Limit(node, 2 * is_upper - 1)

    def size(self, number: int) -> float:
        """The excess that raises this limit's ratio by 1: in MVA for a branch, and else in pu."""
        if self.limit(number).side:
            return self.span_pu
        return float(self.loading_percent[number] * self._full_mva[number] / 100)

    def constrained_mva(self, number: int, end: int, v: Complexes) -> complex:
        """The quantity that a constraint limits. `end` is a monitored end, for a branch."""
        limit = self.limit(number)
        if self.vm_range_pu is None or not limit.side:
            flow_percent = self.monitored.flows_percent(v, np.array([end]))[0]
            return complex(flow_percent * self.monitored.mva_per_percent[end])
        excess_pu = limit.side * (abs(v[limit.element]) - self.vm_range_pu[limit.side > 0])
        return complex(self.voltage_limit_mva * (1 + excess_pu / self.span_pu))

    def limit_mva(self, number: int, end: int) -> float:
        if self.limit(number).side:
            return self.voltage_limit_mva
        return float(self.loading_percent[number] * self.monitored.mva_per_percent[end])

    def worst_end(self, number: int, v: Complexes) -> int:
        """The more loaded monitored end of a branch; -1 for a voltage."""
        if self.limit(number).side:
            return -1
        ends = self.monitored.of_branch(number)
        loadings = np.abs(self.monitored.flows_percent(v, ends))
        # Both ends of a lossless branch carry the same MW. Rounding must not choose the end.
        return int(ends[(loadings >= (1 - 1e-9) * loadings.max()).argmax()])
