"""Connectors that are held for drivers who are on their way."""
