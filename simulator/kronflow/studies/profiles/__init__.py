"""The profile that a study runs on: read, joined by time, cut, or reduced to one period."""
