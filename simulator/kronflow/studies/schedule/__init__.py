"""`schedule`: the cheapest outputs over time."""
