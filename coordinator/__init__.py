"""Many stations: feeder model, prices, routing and admission."""
