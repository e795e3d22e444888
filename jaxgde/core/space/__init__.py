"""Bounds and variables as users give them, and the flat box in which algorithms work."""

from jaxgde.core.space.box import Bounds, Box, as_box
from jaxgde.core.space.layout import Layout
from jaxgde.core.space.space import Space, make_space, row_width, run_bytes

__all__ = ["Bounds", "Box", "Layout", "Space", "as_box", "make_space", "row_width", "run_bytes"]
