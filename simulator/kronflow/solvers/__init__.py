"""Dispatch methods. Each sees a fleet, a loss model and linear flow limits, never a network."""
