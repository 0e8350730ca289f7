"""All the equipment of one site, stepped through time."""
