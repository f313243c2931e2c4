"""Checking one offer in AC on the simulated feeder, over sampled dispatches and forecast errors."""
