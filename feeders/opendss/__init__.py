"""OpenDSS as a feeder's reader and engine."""
