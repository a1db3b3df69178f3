"""Unit commitment: which generators run in each period."""
