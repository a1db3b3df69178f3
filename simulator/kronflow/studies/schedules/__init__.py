"""What `schedule` is made of: the timeline, the plan, the ramps and the check."""
