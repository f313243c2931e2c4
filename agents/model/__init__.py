"""What is known of one feeder before a run: its grid, devices, forecasts, uncertainty set and limits.

`FeederModel`, in feeder_model.py, holds it all.
"""
