"""Grids: reading networks and profiles, linearising, AC power flow."""

__all__: list[str] = []
