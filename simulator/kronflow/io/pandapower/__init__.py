"""pandapower nets: by name, from files, and their own profiles."""
