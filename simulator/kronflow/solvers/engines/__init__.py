"""The numerical engines, and the one door to each QP library."""
