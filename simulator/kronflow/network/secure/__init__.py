"""Security-constrained OPF: the cheapest dispatch that is within limits after any one outage."""
