"""The transmission operator, who sees offers and nothing else of a feeder."""
