"""Recorded sessions through the real planner and guard, in virtual time."""
