"""`dispatch`: the cheapest outputs of one period."""
