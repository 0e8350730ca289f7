"""Chargers, connectors and cars as they are now."""
