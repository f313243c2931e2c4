"""The aggregator: from a feeder's state to an offer, and from a dispatch to set-points."""
