"""Charging sessions and other state that must survive a restart."""
