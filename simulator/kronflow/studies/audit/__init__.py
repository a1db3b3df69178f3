"""`audit`: anyone's dispatch or schedule, recomputed."""
