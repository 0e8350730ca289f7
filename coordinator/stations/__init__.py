"""What the coordinator knows and stores about each station."""
