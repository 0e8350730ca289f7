"""What a simulated site consists of, and what can go wrong there."""
