"""Compiled programs, kept in a bounded cache. Tracing is serial; compiling uses every core."""

import collections
import concurrent.futures
import functools
import math
import threading
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxgde.core.types import PyTree
from jaxgde.runtime import compiling, devices, jaxprs, rewriting, xla_options
from jaxgde.runtime.devices import Device
from jaxgde.runtime.tracing.lifting import Traced
from jaxgde_kernels.fusion import (
    accelerator_path,
    for_one_kernel,
    on_accelerator,
    one_kernel,
)

T = TypeVar("T")

#: A program takes a few megabytes, and a search needs three to seven.
MOST_PROGRAMS = 128

_cache: collections.OrderedDict[Hashable, "Program"] = collections.OrderedDict()
_tracing = threading.RLock()  # or every thread would compile the same program


class CompilerWarning(UserWarning):
    """A tuned program gave wrong numbers, and a plain one is used in its place."""


def warn_of_compiler() -> None:
    """Tell the user that a program has been replaced."""
    warnings.warn(
        "A program that was compiled with jaxgde's tuned options gave wrong values of the "
        "objective. Its steps were discarded, and it was compiled again with plain options, which "
        "is slower. Please report this with the objective and your version of JAX.",
        CompilerWarning,
        stacklevel=2,
    )


class Program:
    """A function that compiles in the background. A call waits for that.

    Attributes:
        shapes: Those of its result.
        plan: How it is compiled.
        verified: Whether its numbers were found right, or None before that is checked.
    """

    def __init__(
        self,
        traced: jax.stages.Traced,
        plan: xla_options.Plan,
        plain: Callable[[], "Program"] | None,
    ) -> None:
        self.shapes: PyTree = traced.out_info
        self.plan, self._plain = plan, plain
        self.verified: bool | None = None if plain else True
        compile_it = devices.inheriting(compiling.at_work()(traced.lower().compile))
        self._compiled = _compilers().submit(compile_it, plan.options)

    def __call__(self, shared: PyTree, per_run: PyTree, *rest: PyTree) -> Any:
        """Call it. Only the leaves of the arguments count."""
        return self.compiled(*map(jax.tree.leaves, (shared, per_run, rest)))

    @property
    def compiled(self) -> jax.stages.Compiled:
        """The executable. If this version of XLA cannot compile the tuned form, it is a plain one."""
        if not self._compiled.done():
            with compiling.waiting():
                self._compiled.exception()
        if self._plain is not None and self._compiled.exception() is not None:
            plain = self._plain()
            self.plan, self._compiled, self._plain = plain.plan, plain._compiled, None
        return self._compiled.result()

    def wait(self) -> None:
        """Return when it is compiled."""
        _ = self.compiled

    @property
    def failed(self) -> bool:
        """Whether compiling ended in an error."""
        return self._compiled.done() and self._compiled.exception() is not None

    @functools.cached_property
    def memory(self) -> int:
        """The bytes that a call needs, by the compiler's own analysis; 0 if it gives none."""
        stats: Any = self.compiled.memory_analysis()
        return 0 if stats is None else stats.argument_size_in_bytes + self.scratch

    @functools.cached_property
    def scratch(self) -> int:
        """Those of them that it needs besides its arguments."""
        stats: Any = self.compiled.memory_analysis()
        if stats is None:
            return 0
        return stats.output_size_in_bytes - stats.alias_size_in_bytes + stats.temp_size_in_bytes


def checked(
    tuned: Program,
    plain: Callable[[], Program],
    attempt: Callable[[Program], tuple[T, bool | None]],
) -> tuple[Program, T]:
    """Call a program that is not trusted yet, and return the one to go on with and its result.

    `attempt` makes the call, and tells whether the result is right; None if it cannot tell.
    """
    result, right = attempt(tuned)
    if right is False:
        again, right = attempt(other := plain())
        if right is not False:
            tuned.verified = False
            warn_of_compiler()
            return other, again
        right = True  # since plain options disagree too, the compiler is not the cause
    tuned.verified = right if tuned.verified is None else tuned.verified
    return tuned, result


def program(
    function: Callable[..., Any],
    batched: bool,
    *arguments: PyTree,
    device: Device = None,
    alone: bool = False,
    step_numbers: float = math.inf,
    effort: xla_options.Effort = "full",
    donate: bool = False,
    turns: bool = False,
    **constants: Hashable,
) -> Program:
    """Compile `function(shared, per_run, *more_shared)` in the way that suits its code and size.

    Args:
        function: The work of one run.
        batched: Whether `per_run` has a leading axis of runs.
        *arguments: Arguments like those of the calls to come, or their shapes.
        device: Where it will run. None is the first.
        alone: Whether no other batch wants the cores.
        step_numbers: How many numbers one step of its loop works on.
        effort: How far to tune it on a CPU.
        donate: Whether a call may use up `per_run`.
        turns: Whether `function` itself takes runs in turn, so that its large arrays are no work.
        **constants: Keyword arguments of `function`, which shape the program.
    """
    device = device or devices.slots()[0]
    leaves, tree = jax.tree.flatten((*arguments[:2], arguments[2:]))
    kinds = tuple(map(_kind, leaves))
    traits = batched, device, step_numbers, donate, turns, effort
    key: Hashable = function, tuple(constants.items()), tree, kinds, traits, devices.settings()
    with _tracing, accelerator_path(on_accelerator()):
        # `alone` changes only programs with large arrays, and all others serve both cases.
        found = _cache.pop((key, alone), None) or _cache.pop((key, None), None)
        if found is None or found.failed:
            place = devices.sharding(device)
            shapes = [jax.ShapeDtypeStruct(*k[:2], weak_type=k[2], sharding=place) for k in kinds]
            bound = functools.partial(function, **constants)
            with devices.meshes_explained(), compiling.waiting():
                found = _build(bound, jax.tree.unflatten(tree, shapes), alone, *traits)
        _cache[key, alone if found.plan.splits else None] = found
        while len(_cache) > MOST_PROGRAMS:
            _cache.popitem(last=False)
    return found


def _build(
    function: Callable[..., Any],
    shapes: tuple[PyTree, PyTree, PyTree],
    alone: bool,
    batched: bool,
    device: Device,
    step_numbers: float,
    donate: bool,
    turns: bool,
    effort: xla_options.Effort,
) -> Program:
    trees = [jax.tree.structure(each) for each in shapes]
    flat = [jax.tree.leaves(each) for each in shapes]

    @jax.jit  # so that the survey and the program share one trace
    def one_run(*leaves: list[jax.Array]) -> Any:
        shared, per_run, rest = map(jax.tree.unflatten, trees, leaves)
        return function(shared, per_run, *rest)

    def look(single: bool) -> jaxprs.Survey:
        lane = [each.update(shape=each.shape[1:]) for each in flat[1]] if batched else flat[1]
        with for_one_kernel(single):
            found = jaxprs.survey(one_run.trace(flat[0], lane, flat[2]).jaxpr.jaxpr)
        return found._replace(largest=0) if turns else found

    def whole(shared: PyTree, per_run: PyTree, rest: PyTree) -> Any:
        def run(each: PyTree) -> Any:
            return one_run(shared, each, rest)

        if not batched:
            return run(per_run)
        # Within one kernel a step has no fixed cost to share, so runs take turns.
        return lax.map(run, per_run) if plan.one_kernel else jax.vmap(run)(per_run)

    call: Callable[..., Any] = whole
    plan, plain = xla_options.Plan({}), None
    if device.platform == "cpu":
        # What a traced function is known to hold may spare a trace for one kernel.
        parts = jax.tree.leaves(shapes[0], is_leaf=lambda node: isinstance(node, Traced))
        held = [part.structure.survey for part in parts if isinstance(part, Traced)]
        effort = "plain" if isinstance(device, devices.Group) else effort
        plan = xla_options.plan(look, step_numbers, alone, effort, held)
        if plan.one_kernel:
            blocks = jaxprs.BLOCKS in look(True).primitives
            call = one_kernel(rewriting.with_products_in_blocks(whole) if blocks else whole)
        elif look(False).primitives & (jaxprs.LAPACK if batched else {jaxprs.LAPACK_BATCH}):
            call = rewriting.without_batched_lapack(whole)
        if effort not in xla_options.UNTUNED:
            given = function, shapes, alone, batched, device, step_numbers, donate, turns
            plain = devices.inheriting(lambda: _build(*given, "plain"))
    placed = devices.sharding(device)
    jitted = jax.jit(call, donate_argnums=(1,) if donate else (), out_shardings=placed)
    return Program(jitted.trace(*flat), plan, plain)


def _kind(leaf: Any) -> tuple[tuple[int, ...], np.dtype, bool]:
    aval: Any = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return aval.shape, aval.dtype, aval.weak_type


@functools.cache
def _compilers() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(devices.cores(), "jaxgde-compiler")
