"""Methods for all periods at once: sparse QPs if convex, and else a search with a bound."""
