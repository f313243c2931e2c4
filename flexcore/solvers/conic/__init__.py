"""The reference solver for every shape and policy, through cvxpy."""
