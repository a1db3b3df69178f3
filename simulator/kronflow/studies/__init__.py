"""The studies that users call."""
