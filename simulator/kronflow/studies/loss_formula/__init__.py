"""`loss_formula`: B coefficients at one operating point, or over a profile."""
