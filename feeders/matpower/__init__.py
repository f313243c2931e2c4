"""MATPOWER case files: parsing them, never running them, and reading one as a feeder."""
