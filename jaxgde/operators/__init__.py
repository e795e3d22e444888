"""Operators: the parts that algorithms are wired from."""
