"""Method `global`: zones, valve points and other non-convex costs in one period."""
