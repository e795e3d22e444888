"""The front doors: `minimize`, `solve`, and SciPy's `differential_evolution`."""

__all__: list[str] = []
