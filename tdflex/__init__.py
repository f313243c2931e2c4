"""Transmission and distribution co-simulation with robust flexibility offers."""

__all__: list[str] = []
