"""The papers' experiments as studies, with their published figures as data."""

__all__: list[str] = []
