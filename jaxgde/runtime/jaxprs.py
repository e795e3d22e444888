"""Reading traced programs."""

import math
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxgde.core.types import Numbers
from jaxgde_kernels import linear

#: The primitives that a CPU hands to LAPACK.
LAPACK = frozenset(
    """
    cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve
    """.split()  # noqa: SIM905
)
#: Those that call Python.
CALLBACKS = frozenset(["debug_callback", "debug_print", "io_callback", "pure_callback"])
#: What a survey lists beside such a primitive if it gets a large batch.
LAPACK_BATCH = "lapack_batch"
# A batch whose count times the cube of its size is below this is too small to be handed over.
_KEPT_BATCH = 4096
#: What it lists beside a matrix product that one kernel does well in blocks, and beside another that
#: a library would do several times faster.
BLOCKS, LARGE_PRODUCT = "product_in_blocks", "large_product"
_LEAST_SIDE, _FEW_MULTIPLICATIONS, _MANY_MULTIPLICATIONS = 8, 1_000, 14_000
_GUESSED_TRIPS = 100
_CALLBACK_COST = 1e5


class Survey(NamedTuple):
    """What a jaxpr and those inside it hold."""

    primitives: frozenset[str]
    largest: int  # the size of the largest array
    cost: float  # roughly, the numbers computed
    operations: float = 0  # with loops unrolled; infinite if a loop's length is not known
    equations: int = 0  # as they are written


_surveys: weakref.WeakKeyDictionary[Jaxpr, Survey] = weakref.WeakKeyDictionary()


def opened(traced: Jaxpr | ClosedJaxpr) -> Jaxpr:
    """Return a jaxpr without its constants."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def inside(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """Yield the jaxprs that an equation calls."""
    return map(opened, _called(equation))


def survey(jaxpr: Jaxpr) -> Survey:
    """Look through a jaxpr."""
    if jaxpr not in _surveys:
        primitives, largest, cost, operations = set(), 0, 0.0, 0.0
        for equation in jaxpr.eqns:
            name, inner = equation.primitive.name, [survey(each) for each in inside(equation)]
            size = max((getattr(each.aval, "size", 0) for each in equation.outvars), default=0)
            primitives |= {name, mark(equation) or name}.union(*(each.primitives for each in inner))
            largest = max([largest, size, *(each.largest for each in inner)])
            trips = _GUESSED_TRIPS if name == "while" else equation.params.get("length", 1)
            cost += trips * sum(each.cost for each in inner) if inner else _cost(equation, size)
            operations += 1 + (trips or 1) * sum(each.operations for each in inner) if inner else 1
        operations = math.inf if "while" in primitives else operations
        written = (survey(each).equations for one in jaxpr.eqns for each in inside(one))
        equations = len(jaxpr.eqns) + sum(written)
        _surveys[jaxpr] = Survey(frozenset(primitives), largest, cost, operations, equations)
    return _surveys[jaxpr]


def constants(traced: Jaxpr | ClosedJaxpr) -> list[Numbers]:
    """Return the arrays that a jaxpr and those inside it close over."""
    found = list(getattr(traced, "consts", []))
    for equation in opened(traced).eqns:
        found += [a.val for a in equation.invars if isinstance(a, Literal) and np.ndim(a.val)]
        found += [array for inner in _called(equation) for array in constants(inner)]
    return found


def numpy_shapes(traced: ClosedJaxpr) -> set[tuple[int, ...]]:
    """Return the shapes of the constants that came from NumPy."""
    return {np.shape(each) for each in constants(traced) if not isinstance(each, jax.Array)}


def _called(equation: JaxprEqn) -> Iterator[Jaxpr | ClosedJaxpr]:
    for value in equation.params.values():
        parts = value if isinstance(value, tuple | list) else [value]
        yield from (part for part in parts if isinstance(part, Jaxpr | ClosedJaxpr))


def _sides(product: JaxprEqn) -> tuple[int, int, int, int]:
    left, right = (getattr(each.aval, "shape", ()) for each in product.invars)
    return linear.sides(left, right, product.params["dimension_numbers"])


def mark(equation: JaxprEqn) -> str | None:
    """Return what a survey lists beside an equation's primitive."""
    if equation.primitive.name in LAPACK:
        return LAPACK_BATCH if lapack_batch(equation) else None
    if equation.primitive.name != "dot_general":
        return None
    _, rows, terms, columns = sides = _sides(equation)
    kinds = {getattr(each.aval, "dtype", None) for each in (*equation.invars, *equation.outvars)}
    plain = kinds in ({np.dtype(np.float32)}, {np.dtype(np.float64)})
    if plain and min(rows, terms, columns) >= _LEAST_SIDE and terms <= linear.LONG:
        return BLOCKS if math.prod(sides) > _FEW_MULTIPLICATIONS else None
    return LARGE_PRODUCT if math.prod(sides) > _MANY_MULTIPLICATIONS else None


def _cost(equation: JaxprEqn, size: int) -> float:
    name = equation.primitive.name
    shapes: list[tuple[int, ...]] = [getattr(each.aval, "shape", ()) for each in equation.invars]
    if name == "dot_general":
        return math.prod(_sides(equation)) / 2
    if name in LAPACK:
        return size * shapes[0][-1]
    return _CALLBACK_COST if "call" in name else size


def lapack_batch(equation: JaxprEqn) -> tuple[tuple[int, ...], int] | None:
    """Return the shape of a call's batch and how many matrices are safe, unless all of them are."""
    shapes: list[tuple[int, ...]] = [getattr(each.aval, "shape", ()) for each in equation.invars]
    batch = max(shapes, key=len)[:-2]
    side = max(length for shape in shapes for length in shape[len(batch) :])
    group = max(1, _KEPT_BATCH // max(side, 1) ** 3)
    return (batch, group) if math.prod(batch) > group else None
