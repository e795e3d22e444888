"""Python around compiled code: tracing, the program cache, placement and the one driver.

Importing this does not import JAX, so that a worker process for NumPy code starts quickly.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxgde.runtime.costs import objective_apart
    from jaxgde_kernels.fusion import accelerator_path

__all__ = ["accelerator_path", "objective_apart"]

_HOMES = {"accelerator_path": "jaxgde_kernels.fusion", "objective_apart": "jaxgde.runtime.costs"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
