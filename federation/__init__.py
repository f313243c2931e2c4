"""Runs a scenario as a co-simulation: its file, the HELICS connections, the processes and the run folder."""
