"""The cheapest dispatch that no single outage overloads."""
