"""A study's runs as frames, and the statistics that compare them."""

__all__: list[str] = []
