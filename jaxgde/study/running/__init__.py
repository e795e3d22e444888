"""Computing a study's cells, here or on a cluster, and storing their runs."""

__all__: list[str] = []
