"""What the agents tell each other."""
