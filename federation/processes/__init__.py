"""Playing the federates' roles: starting them, watching them and closing the run."""
