"""SciPy's interface on jaxgde's engine."""

__all__: list[str] = []
