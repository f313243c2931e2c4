"""Finding the largest offer, the cheapest schedules, or the reason that there is none."""
