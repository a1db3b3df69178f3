"""Units, cost curves, loss formulas and results."""
