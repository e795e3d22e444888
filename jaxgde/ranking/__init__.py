"""What "better" means, and what a run reports: one `Ranking` to a file."""

__all__: list[str] = []
