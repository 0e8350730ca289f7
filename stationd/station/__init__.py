"""One station put together from its site file: the daemon, its pages and any simulated hardware."""
