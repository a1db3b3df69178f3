"""The methods on a network over many periods."""
