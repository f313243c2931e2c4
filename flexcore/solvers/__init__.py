"""Solvers for the largest offer."""
