"""What is given of one feeder: its grid, devices, forecasts and limits."""
