"""A feeder's devices: read from a table (`device_table`), or generated from a seed (`generated`)."""
