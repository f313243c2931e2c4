"""Transmission cases, from MATPOWER and pandapower."""
