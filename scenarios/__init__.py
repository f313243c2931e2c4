"""Ready scenario files, which commands take by name."""
