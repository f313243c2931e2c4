"""The run folder: what is kept of a run, and its totals."""
