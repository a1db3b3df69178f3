"""Scenario files, and the sweeps that they describe."""
