"""Which approaching cars the stations and their feeder have the power for."""
