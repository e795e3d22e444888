"""Python around compiled code: tracing, the program cache, placement and the one driver."""

from jaxgde.runtime.costs import objective_apart
from jaxgde_kernels.fusion import accelerator_path

__all__ = ["accelerator_path", "objective_apart"]
