"""A seeded search with a lower bound, for a horizon that is not convex."""
