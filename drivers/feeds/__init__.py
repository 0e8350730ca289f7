"""Prices and forecasts from outside: a watched file, an HTTP URL or an MQTT topic."""
