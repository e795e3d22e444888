"""XLA's options for a CPU, and whether it can run a program as one kernel."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jaxlib

from jaxgde.runtime import jaxprs
from jaxgde.runtime.jaxprs import CALLBACKS, Survey
from jaxgde_kernels.fusion import on_accelerator

Options: TypeAlias = dict[str, Any]
#: "quick" suits a program that runs too briefly to repay a thorough compilation, and "library" one
#: that leaves much of its work to LAPACK. "plain" uses none of the tuning, and "least" no optimiser either.
Effort: TypeAlias = Literal["full", "quick", "library", "plain", "least"]

UNTUNED = "plain", "least"

# Passes of XLA. The first would undo the simplifier's work 25 times over, the second removes the
# kernels' fences, and the third splits work among cores.
_MOVER, _UNFENCER, _SPLITTER = "reshape-mover", "cse_barrier_expander", "cpu-parallel-task-assigner"
# Do not add xla_cpu_copy_insertion_use_region_analysis: it overwrites parents that are still read.
_CPU_OPTIONS: Options = {
    "xla_disable_hlo_passes": f"{_MOVER},{_UNFENCER}",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # Handing a sum to a library would stop it from fusing with the objective's terms.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# A batch keeps to one core, unless it is alone and has arrays large enough to be worth splitting.
_LARGE_NUMBERS = 2**17
_ONE_CORE_OPTIONS: Options = {
    "xla_disable_hlo_passes": f"{_MOVER},{_UNFENCER},{_SPLITTER}",
    "xla_cpu_multi_thread_eigen": False,
}
# These halve the compile time and cost up to a quarter of the speed: a gain for small programs.
_QUICK_OPTIONS: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
}
_LEAST_OPTIONS: Options = _QUICK_OPTIONS | {"xla_backend_optimization_level": 0}
_QUICK_BELOW_NUMBERS = 2048
# Wide vectors gain a fifth, but XLA computes arctangents wrongly with them.
_WIDE_OPTIONS: Options = {"xla_cpu_prefer_vector_width": 512}
# Above this many numbers in a step, calling kernels costs too little to matter.
_ONE_KERNEL_BELOW_NUMBERS = 2**15
# One kernel can hold no barrier or library fusion, nor in older versions a scatter. These remove them.
_ONE_KERNEL_OPTIONS: Options = _QUICK_OPTIONS | {
    "xla_disable_hlo_passes": f"{_MOVER},{_SPLITTER}",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# Nor can it sort, factorise, call back or multiply large matrices well. Anything not listed rules it out.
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
# A traced function's calls of these kinds are replaced by their bodies.
_INLINED = frozenset(["pjit", "closed_call", "remat2", "custom_vjp_call"])


class Plan(NamedTuple):
    """How to compile a program."""

    options: Options
    one_kernel: bool = False
    splits: bool = False  # its work is worth splitting among idle cores


def plan(
    look: Callable[[bool], Survey],
    step_numbers: float,
    alone: bool,
    effort: Effort,
    held: Sequence[Survey] = (),
) -> Plan:
    """Choose how to compile code, which `look` traces for one kernel or for many."""
    if effort in UNTUNED:
        return Plan(plain() | known(_LEAST_OPTIONS if effort == "least" else {}))
    single = effort != "library" and _fits_one_kernel(look, step_numbers, held)
    found = look(single)
    # A threaded FFT waits for the pool that it runs on, and so can hang.
    splits = found.largest >= _LARGE_NUMBERS and "fft" not in found.primitives
    options = _CPU_OPTIONS | ({} if alone and splits else _ONE_CORE_OPTIONS)
    if step_numbers < _QUICK_BELOW_NUMBERS or not (effort == "full" or single):
        options |= _QUICK_OPTIONS
    elif not found.primitives & {"atan", "atan2", *CALLBACKS}:  # callbacks are not verified
        options |= _WIDE_OPTIONS
    return Plan(known(options | _ONE_KERNEL_OPTIONS if single else options), single, splits)


def _fits_one_kernel(
    look: Callable[[bool], Survey], step_numbers: float, held: Sequence[Survey]
) -> bool:
    """Tell whether some code can be one kernel, and trace it for that only if it may."""
    allowed = one_kernel_primitives()
    if on_accelerator() or not allowed or step_numbers >= _ONE_KERNEL_BELOW_NUMBERS:
        return False
    allowed |= {jaxprs.BLOCKS}
    if not all(each.primitives <= allowed | _INLINED for each in held):
        return False
    return (found := look(True)).largest < _LARGE_NUMBERS and found.primitives <= allowed


def plain() -> Options:
    """Return the options of an untuned program. They only keep it from hanging."""
    return known({"xla_cpu_multi_thread_eigen": False})


def one_kernel_primitives() -> frozenset[str]:
    """Return what this version of XLA can emit within one kernel."""
    version = tuple(map(int, re.findall(r"\d+", jaxlib.__version__)[:3]))
    if (0, 11, 1) <= version < (0, 12, 1):  # these can neither emit a scatter there nor remove it
        return _ONE_KERNEL_PRIMITIVES - {"scatter", "scatter-add"}
    return _ONE_KERNEL_PRIMITIVES if version >= (0, 10, 2) else frozenset()


def known(chosen: Options) -> Options:
    """Keep the options that this version of XLA accepts."""
    return {name: value for name, value in chosen.items() if name in _known_options()}


@functools.cache
def _known_options() -> set[str]:
    tried = _ONE_KERNEL_OPTIONS | _CPU_OPTIONS | _ONE_CORE_OPTIONS | _WIDE_OPTIONS
    while tried:
        try:
            with jax.default_device("cpu"):
                jax.jit(lambda: None).lower().compile(tried)
            break
        except jax.errors.JaxRuntimeError as error:
            tried.pop(next((name for name in tried if name in str(error)), next(iter(tried))))
    return set(tried)
