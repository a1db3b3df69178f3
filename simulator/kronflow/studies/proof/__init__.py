"""Prove that a dispatch or a schedule is globally optimal, or that there is none."""
