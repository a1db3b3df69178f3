"""Methods for all periods at once: one programme if convex, and else a search with a bound."""
