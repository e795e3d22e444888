"""Tests of an object's class that import nothing, for processes that may never need JAX."""

import operator
import sys


def is_a(thing: object, module: str, name: str) -> bool:
    """Tell whether something is an instance of a class. It cannot be, unless the module is loaded."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(thing, operator.attrgetter(name)(loaded))


def is_jax_array(thing: object) -> bool:
    """Tell whether something is a JAX array of numbers, and not of keys."""
    return is_a(thing, "jax", "Array") and not is_key_array(thing)


def is_key_array(thing: object) -> bool:
    """Tell whether something is an array of JAX's random keys."""
    return is_a(thing, "jax", "Array") and str(getattr(thing, "dtype", "")).startswith("key<")
