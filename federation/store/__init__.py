"""The run folder: the record of each step, the tables, the checkpoints, and the costs and savings."""
