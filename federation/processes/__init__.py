"""The processes of a run: starting the federates, running and watching them, and finishing the run."""
