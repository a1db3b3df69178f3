"""Build a net, read a net, and run pandapower's power flow."""
