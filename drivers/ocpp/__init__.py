"""An OCPP-J central system: lenient inbound, strict outbound."""
