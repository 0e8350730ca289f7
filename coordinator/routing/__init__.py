"""Where and when a driver should charge: offers, reservations and federation."""
