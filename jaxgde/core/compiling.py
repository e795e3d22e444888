"""How a program is compiled: XLA's options, and whether a CPU runs it as one kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jaxlib
from jax import lax

from jaxgde_kernels.fusion import for_one_kernel, one_kernel

# Do not add xla_cpu_copy_insertion_use_region_analysis: it overwrites parents that are still read.
_CPU_OPTIONS: dict[str, Any] = {
    # Keep the kernels' fences through fusion.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # Handing a sum to a library would stop it from fusing with the objective's terms.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# A batch keeps to one core, unless it is alone and has arrays large enough to be worth splitting.
_LARGE_NUMBERS = 2**17
_ONE_CORE_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}
# These halve the compile time and cost up to a quarter of the speed: a gain for small programs.
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_QUICK_BELOW_NUMBERS = 2048
# Wide vectors gain a fifth, but XLA computes arctangents wrongly with them.
_WIDE_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# Wide vectors and single kernels are used only with versions on which the tests have passed.
_CHECKED = ("0.10.2", "0.12.1")
# Above this many numbers in a step, calling kernels costs too little to matter.
_ONE_KERNEL_BELOW_NUMBERS = 2**14
# One kernel can hold no barrier or library fusion, nor in older versions a scatter. These remove them.
_ONE_KERNEL_OPTIONS: dict[str, Any] = _QUICK_OPTIONS | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_backend_optimization_level": 1,  # as fast, and a fifth quicker to compile
}
# Nor can it sort, factorise or call back, so any primitive not listed here rules it out.
_ONE_KERNEL_PRIMITIVES = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type copy cos cosh cummax
    cummin cumprod cumsum custom_jvp_call div dot_general dynamic_slice dynamic_update_slice eq erf
    erf_inv exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic
    lt max min mul ne neg not optimization_barrier or pad platform_index pow random_bits
    random_fold_in random_unwrap random_wrap reduce reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan scatter scatter-add select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xla_metadata_value xor
    """.split()  # noqa: SIM905
)


class _Survey(NamedTuple):
    primitives: frozenset[str]
    largest: int  # the size of the largest array


def program(
    function: Callable[..., Any],
    batched: bool,
    *arguments: Any,
    alone: bool = False,
    step_numbers: float = math.inf,
    donate: bool = False,
) -> Any:
    """Jit `function(shared, per_run, *more_shared)` in the way that suits its code and size.

    Args:
        function: The work of one run.
        batched: Whether `per_run` has a leading axis of runs.
        *arguments: Arguments like those of the calls to come.
        alone: Whether no other batch wants the cores.
        step_numbers: How many numbers one step of its loop works on.
        donate: Whether a call may use up `per_run`.
    """
    shared, per_run, *rest = arguments
    one = jax.eval_shape(_first, per_run) if batched else per_run
    checked = jax.default_backend() == "cpu" and jaxlib.__version__ in _CHECKED

    def look(single: bool) -> _Survey:
        with for_one_kernel(single):
            return _survey(_traced(function).trace(shared, one, *rest).jaxpr)

    single = checked and step_numbers < _ONE_KERNEL_BELOW_NUMBERS
    primitives, largest = look(single)
    if single and (largest >= _LARGE_NUMBERS or not primitives <= _ONE_KERNEL_PRIMITIVES):
        single = False
        primitives, largest = look(single)
    options = _CPU_OPTIONS | ({} if alone and largest >= _LARGE_NUMBERS else _ONE_CORE_OPTIONS)
    if step_numbers < _QUICK_BELOW_NUMBERS:
        options |= _QUICK_OPTIONS
    elif checked and not primitives & {"atan", "atan2"}:
        options |= _WIDE_OPTIONS
    if single:
        options |= _ONE_KERNEL_OPTIONS
    known = tuple(item for item in options.items() if item[0] in _known_options())
    return _jitted(function, batched, single, donate, known)


def _first(per_run: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], per_run)


@functools.cache
def _traced(function: Callable[..., Any]) -> Any:
    """Wrap a function so that the survey and the program share one trace of it."""
    return jax.jit(function)


@functools.cache
def _jitted(
    function: Callable[..., Any], batched: bool, single: bool, donate: bool, options: Any
) -> Any:
    def whole(shared: Any, per_run: Any, *rest: Any) -> Any:
        def run(each: Any) -> Any:
            return _traced(function)(shared, each, *rest)

        if not batched:
            return run(per_run)
        # Within one kernel a step has no fixed cost to share, so runs take turns.
        return lax.map(run, per_run) if single else jax.vmap(run)(per_run)

    call = one_kernel(whole) if single else whole
    return jax.jit(call, donate_argnums=(1,) if donate else (), compiler_options=dict(options))


@functools.lru_cache(256)
def _survey(jaxpr: Any) -> _Survey:
    found = [_Survey(frozenset(), 0)]
    for equation in jaxpr.eqns:
        largest = max((getattr(output.aval, "size", 0) for output in equation.outvars), default=0)
        found.append(_Survey(frozenset([equation.primitive.name]), largest))
        for value in equation.params.values():
            parts = value if isinstance(value, tuple | list) else [value]
            found += [_survey(part) for part in parts if hasattr(part, "eqns")]
    primitives, sizes = zip(*found, strict=True)
    return _Survey(frozenset().union(*primitives), max(sizes))


@functools.cache
def _known_options() -> set[str]:
    """Find the options that this platform and this version of XLA accept."""
    if jax.default_backend() != "cpu":
        return set()
    options = _ONE_KERNEL_OPTIONS | _CPU_OPTIONS | _ONE_CORE_OPTIONS | _WIDE_OPTIONS
    while options:
        try:
            jax.jit(lambda: None).lower().compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            options.pop(next((name for name in options if name in str(error)), next(iter(options))))
    return set(options)
