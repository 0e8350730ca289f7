"""OCPP towards a billing back office, as one charger would speak it."""
