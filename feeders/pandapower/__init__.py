"""pandapower as a feeder's reader and engine. Start at `read` in reader.py, and at `PandapowerEngine` in engine.py."""
