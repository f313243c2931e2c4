"""Who tells whom what and when, over HELICS or within one process."""
