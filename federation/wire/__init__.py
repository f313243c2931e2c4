"""Which federate sends which message and when, over HELICS or within one process."""
