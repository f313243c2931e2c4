"""A user's file becomes text, cells, numbers and dates, or an error that says where it went wrong."""
