"""N-1 contingency analysis: the AC power flow after each single outage, at a given dispatch."""
