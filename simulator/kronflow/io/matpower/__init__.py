"""MATPOWER cases, and the MATLAB files that hold them."""
