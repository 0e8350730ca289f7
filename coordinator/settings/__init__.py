"""The feeder file."""
