"""MATPOWER cases, in each form that they come in."""
