"""The network loops: their start, their check, their prices and their diagnosis."""
