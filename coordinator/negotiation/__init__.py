"""Agreeing imports, prices and bands with the stations."""
