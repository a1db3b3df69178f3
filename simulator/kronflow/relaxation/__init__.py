"""The chordal semidefinite relaxation, which finds the best multipliers for the lower bound."""
