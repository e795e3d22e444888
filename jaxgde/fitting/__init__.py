"""`curve_fit`: one model fitted to many data sets, by many descents for each."""

__all__: list[str] = []
