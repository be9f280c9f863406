"""What a plan may do: its limits, whether they can all hold, and whole cents."""
