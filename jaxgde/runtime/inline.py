"""A whole search as one traceable function, for use inside the caller's own program."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core import loop
from jaxgde.core.outcome import Outcome
from jaxgde.core.schedule import stages_of
from jaxgde.core.search import Search
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime.costs import least_saving
from jaxgde.runtime.devices import meshes_explained
from jaxgde.runtime.rewriting import without_batched_lapack
from jaxgde.runtime.steppers.batch import FOREVER
from jaxgde.runtime.tracing.fingerprint import code_hash
from jaxgde_kernels.fusion import accelerator_path

Then = Callable[[PyTree, Outcome], Outcome]


def run_inline(search: Search, numbers: Numbers, then: Then, extra: PyTree) -> Outcome:
    """Make the runs with these numbers, and apply `then(extra, result)` to each."""
    algorithm = search.algorithm
    saving = 1.0 if is_traced(search.budget) else least_saving(search, np.size(numbers))
    kept = stages_of(algorithm.loop_schedule(), algorithm, saving)
    least = min(stage.saves for stage in kept)
    shapes = tuple(map(np.shape, jax.tree.leaves((search, numbers, extra))))
    key = jax.tree.structure((search, extra)), shapes, code_hash(algorithm)
    with meshes_explained():
        return _jitted(then, least, key)(search, numbers, extra)


@functools.lru_cache(32)
def _jitted(then: Then, saving: float, _: Hashable) -> Callable[..., Outcome]:
    """Give each kind of search a function of its own, whose programs JAX drops along with it."""
    return jax.jit(functools.partial(_run, then, saving))


def _run(then: Then, saving: float, search: Search, numbers: Array, extra: PyTree) -> Outcome:
    stages = stages_of(search.algorithm.loop_schedule(), search.algorithm, saving)

    def one(number: Array) -> Outcome:
        run = loop.advance(search, search.begin(number), FOREVER, stages)
        return then(extra, search.finish(run))

    def on(accelerator: bool) -> Outcome:
        with accelerator_path(accelerator):
            return jax.vmap(one)(numbers) if jnp.ndim(numbers) else one(numbers)

    # The caller's program may be compiled for any platform, so it holds a loop for each kind.
    on_cpu = without_batched_lapack(functools.partial(on, bool(accelerator_path.value)))
    return lax.platform_dependent(cpu=on_cpu, default=functools.partial(on, True))
