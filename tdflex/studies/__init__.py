"""What a user asks for: a run, an offer, a sweep, a comparison or a snapshot."""
