"""What a solver returns: a region, the policy that delivers it, and their certificate."""
