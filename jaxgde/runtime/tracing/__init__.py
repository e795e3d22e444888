"""What tells whether a compiled program still computes the user's function."""

__all__: list[str] = []
