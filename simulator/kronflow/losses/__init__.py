"""Loss formulas derived from a network, and their accuracy."""
