"""Grids: reading networks and profiles, linearising, AC power flow."""
