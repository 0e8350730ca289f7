"""One station without I/O, and its state in the planner's terms."""
