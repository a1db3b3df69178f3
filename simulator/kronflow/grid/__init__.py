"""Networks: the pandapower adapter, topology, power flow and sensitivities."""
