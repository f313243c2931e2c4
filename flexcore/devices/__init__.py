"""Device kinds as the aggregator models them, and the rows that a fleet gives a problem."""
