"""A feeder's devices, from a table or generated."""
