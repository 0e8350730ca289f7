"""The relay between the chargers and their billing back office."""
