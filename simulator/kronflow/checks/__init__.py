"""Checks of an answer, from the case's data and the answer's numbers alone."""
