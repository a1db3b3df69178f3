"""The names and limits of a network's buses and branches, for results that refer to them."""

from __future__ import annotations

from typing import Any

from kronflow.grid.loading import end_buses
from kronflow.grid.network import Network
from kronflow.model.table import Table


def element_tables(network: Network) -> dict[str, Table]:
    """The fields `bus_table` and `branch_table`. A report needs them; no file contains them."""
    from_bus, to_bus = end_buses(network)
    buses: dict[str, Any] = {
        "bus": network.bus_labels,
        **network.element_names("bus"),
        "vm_min_pu": network.vm_min_pu,
        "vm_max_pu": network.vm_max_pu,
    }
    branches: dict[str, Any] = {
        "branch": network.branches.label.tolist(),
        **network.element_names("branch"),
        "from_bus": from_bus,
        "to_bus": to_bus,
        "limit_percent": network.branches.limit_percent,
    }
    return {"bus_table": Table(buses), "branch_table": Table(branches)}
