"""Names for the kinds of value that pass through the core."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

#: An array that is NumPy's while a call is being checked, and JAX's inside a program.
Numbers: TypeAlias = Array | np.ndarray
#: Nested containers of arrays, whose structure their author chooses.
PyTree: TypeAlias = Any
#: An int or a JAX key.
Seed: TypeAlias = int | Numbers
#: A limit of a budget. It may be traced, or left out.
Limit: TypeAlias = int | Array | None
#: "float32" or "float64", or their dtypes. None follows JAX's mode.
Precision: TypeAlias = str | np.dtype | type | None
