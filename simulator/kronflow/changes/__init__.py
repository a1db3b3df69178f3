"""A case is never edited: its base elements and a list of changes are resolved into a new one."""
