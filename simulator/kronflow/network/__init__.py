"""The methods on a network, with their starts, prices and diagnoses."""
