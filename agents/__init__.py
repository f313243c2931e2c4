"""The three decision makers and their messages."""
