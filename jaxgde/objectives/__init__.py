"""A user's function and constraints, made callable on a batch of points."""

__all__: list[str] = []
