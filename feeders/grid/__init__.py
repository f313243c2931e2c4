"""A feeder as no engine in particular sees it, with batched AC flows and their derivatives."""
