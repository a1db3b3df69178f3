"""A unit commitment on an AC network."""
