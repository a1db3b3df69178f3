"""The net that `to_pandapower()` returns: solved, priced, and the same problem again."""

from __future__ import annotations

import copy

import pandas as pd
from pandapower import pandapowerNet

from kronflow.changes.unit_extras import UNIT_EXTRAS
from kronflow.grid.case import Case
from kronflow.grid.pandapower.writing import write_branch_limits, write_fleet, write_reactive_power
from kronflow.io.export import unit_columns
from kronflow.model.fleet import OPTIONAL_COLUMNS
from kronflow.model.table import Table
from kronflow.model.types import Floats

PRICE_PARTS = ("energy", "loss", "congestion")
_IN_THE_NET = (
    "unit",
    "name",
    "fuel",
    "p_min_mw",
    "p_max_mw",
    "c0",
    "c1",
    "c2",
    "c3",
    "piecewise",
    *OPTIONAL_COLUMNS,
)


def returned_net(
    case: Case, solved: pandapowerNet, q_mvar: Floats, buses: Table, cost: float
) -> pandapowerNet:
    net, network = copy.deepcopy(solved), case.require_network("a net")
    write_reactive_power(net, network, q_mvar)
    write_fleet(net, network, case.fleet)
    write_branch_limits(net, network)
    net.pop(UNIT_EXTRAS, None)
    # A column of the net holds only one start-up cost for a unit.
    in_the_net = set(_IN_THE_NET) - ({"startup_cost"} if case.fleet.cold_starts else set())
    if extras := {k: c for k, c in unit_columns(case.fleet).items() if k not in in_the_net}:
        net[UNIT_EXTRAS] = pd.DataFrame({"unit": network.sites_in_net.names, **extras})
    net["res_bus"]["lam_p"] = buses["price"]
    if case.opf:
        net["res_bus"]["lam_q"] = buses["price_q"]
    for part in PRICE_PARTS:
        net["res_bus"][f"lam_p_{part}"] = buses[f"price_{part}"]
    net["res_cost"] = cost
    return net
