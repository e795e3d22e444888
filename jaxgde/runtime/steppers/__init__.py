"""What takes a batch of runs through its steps: with the objective in the loop, or apart."""

__all__: list[str] = []
