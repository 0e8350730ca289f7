"""A coordinator, a broker and four stations on simulated hardware, on loopback and in fast time."""
