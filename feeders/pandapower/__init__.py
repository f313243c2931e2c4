"""pandapower as a feeder's reader and engine."""
