"""A scenario becomes processes: scenario file, HELICS wiring, supervisor and run folder."""
