"""Load, sun and temperature for each period of a study."""
