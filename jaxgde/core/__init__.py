"""The search space, the algorithm protocol, the generation loop and its placement on devices."""

__all__: list[str] = []
