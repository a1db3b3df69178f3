"""A lower bound on the cost of every dispatch of a network, from the case and any multipliers."""
