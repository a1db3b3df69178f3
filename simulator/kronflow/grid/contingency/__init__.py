"""The AC power flow after each single outage, at a dispatch that is held."""
