"""A study's tables, figures and exports, and the page that gathers them."""

__all__: list[str] = []
