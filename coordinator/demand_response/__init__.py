"""Feeder-wide demand-response tasks."""
