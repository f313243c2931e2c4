"""The three decision makers and their messages."""

__all__: list[str] = []
