"""Bundled data sets, series generators and the table reader."""

from jaxgde.data.bundled import load
from jaxgde.data.reader import Table, read_table
from jaxgde.data.series import lagged, logistic_map, mackey_glass

__all__ = ["Table", "lagged", "load", "logistic_map", "mackey_glass", "read_table"]
