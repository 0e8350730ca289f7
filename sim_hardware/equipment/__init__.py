"""Cars, chargers, battery, PV, building and wiring, each with its own physics."""
