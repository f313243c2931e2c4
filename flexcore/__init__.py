"""Mathematics on arrays: devices, problems, offers, policies and solvers."""

__all__: list[str] = []
