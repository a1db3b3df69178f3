"""Optimisation algorithms: our interior-point method, and a wrapper for each solver library."""
