"""Simulated cars, chargers, battery, PV and meters, with their own physics and faults."""
