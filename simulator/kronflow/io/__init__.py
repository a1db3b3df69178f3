"""Reading cases and tables, and writing results."""
