"""The station's optimisation model, and what is learned to feed it."""
