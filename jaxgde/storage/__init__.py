"""Checkpoints, and what tells whether stored work belongs to a search."""

__all__: list[str] = []
