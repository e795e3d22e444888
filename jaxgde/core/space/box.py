"""Bounds as users give them, and the flat box in which algorithms work."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgde.core import checks
from jaxgde.core.space.layout import Layout, is_numeric
from jaxgde.core.space.variables import Held, Real, Variable
from jaxgde.core.tree import Node, is_traced, static
from jaxgde.core.types import Numbers, PyTree

N = TypeVar("N", Array, np.ndarray)

MAX_DIM = 1_000_000
MAX_RUN_MEMORY = 2**34
# A generation holds about this many arrays the size of its population.
_POPULATION_COPIES = 6


class Box(Node, kw_only=False):
    """Lower and upper bounds, as arrays or as pytrees of arrays.

    Points reach the objective, and come back in the result, in the shape of the bounds.

    Attributes:
        lower: The lower bounds. A scalar is repeated to the shape of `upper`.
        upper: The upper bounds. A scalar is repeated to the shape of `lower`.
        integer: Booleans, shaped like the bounds, that mark whole-number variables.
    """

    lower: PyTree
    upper: PyTree
    integer: PyTree = None
    _layout: Layout | None = static(default=None)  # if the bounds alone do not tell it

    @classmethod
    def around(cls, model: PyTree, radius: float) -> "Box":
        """Return the box in which each float array of a model varies by up to `radius`.

        The objective and the result get the whole model, with its other leaves as they are.
        """
        checks.within("radius", radius, 0)
        leaves, treedef = jax.tree.flatten(model)
        varies = [hasattr(a, "dtype") and jnp.issubdtype(a.dtype, jnp.floating) for a in leaves]
        if not any(varies):
            raise ValueError(
                f"model={model!r:.200} holds no float array. Give a pytree of weights, such as an "
                "Equinox model or Flax parameters."
            )
        pairs, xp = (
            list(zip(leaves, varies, strict=True)),
            jnp if is_traced((model, radius)) else np,
        )
        lower, upper = (
            jax.tree.unflatten(
                treedef, [xp.asarray(a, float) + step if free else a for a, free in pairs]
            )
            for step in (-radius, radius)
        )
        shapes = tuple(a.shape if free else None for a, free in pairs)
        others = tuple(Held(a) for a, free in pairs if not free)
        return cls(lower, upper, None, Layout(treedef, shapes, others))

    @property
    def layout(self) -> Layout:
        """How its points are flattened."""
        layouts = (Layout.of(each) for each in (self.lower, self.upper))
        return self._layout or max(layouts, key=lambda each: (each.dim, each.shapes != ((),)))


class SciPyBounds(Protocol):
    """`scipy.optimize.Bounds`, and SciPy's constraints, which have these limits too."""

    lb: ArrayLike
    ub: ArrayLike


#: A `Box`, SciPy's bounds, (low, high) pairs, or nested containers of variables.
Bounds: TypeAlias = Box | SciPyBounds | Numbers | Sequence[PyTree] | Mapping[str, PyTree] | Variable


class Space(Node):
    """A flat box. Coordinates past `dim` are fixed at zero and pad rows to the vector width."""

    lower: Array
    upper: Array
    integer: Array | None
    layout: Layout = static()

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.layout.dim

    @property
    def continuous(self) -> Numbers:
        """Marks the variables that a gradient can move: those that are neither fixed nor whole."""
        free = self.lower < self.upper
        return (free if self.integer is None else free & ~self.integer)[: self.dim]

    def points(self, rows: N) -> N:
        """Drop the padding of rows and round their integer variables."""
        xp = np if isinstance(rows, np.ndarray) else jnp
        if self.integer is not None:
            whole = xp.clip(xp.round(rows), xp.ceil(self.lower)[None], self.upper[None] // 1)
            rows = xp.where(self.integer[None], whole, rows)
        return rows[:, : self.dim]

    def moved(self, rows: Array, points: Array) -> Array:
        """Give rows the continuous variables of some points."""
        kept = rows[:, : self.dim]
        return rows.at[:, : self.dim].set(jnp.where(self.continuous[None], points, kept))

    def rows(self, x0: PyTree) -> Numbers:
        """Check one starting point, or a stack of them, and return padded rows."""
        points = self.layout.ravel("x0", x0, stacked=True).reshape(-1, self.dim)
        xp = jnp if is_traced((points, self)) else np
        lower, upper = self.lower[None, : self.dim], self.upper[None, : self.dim]
        if xp is np:
            # Bounds were rounded inwards to the dtype, so allow for that one step.
            slack = np.where(self.layout.logarithmic, 2 * _inset(lower, upper, lower.dtype), 0)
            low, high = np.nextafter(lower, -np.inf) - slack, np.nextafter(upper, np.inf) + slack
            for row, index in np.argwhere(~((points >= low) & (points <= high)))[:1]:
                shown = points[row, index], lower[0, index], upper[0, index]
                value, least, most = np.exp(shown) if self.layout.logarithmic[index] else shown
                raise ValueError(
                    f"x0 is {value} at {self.layout.name(index)}, outside the bounds "
                    f"[{least}, {most}]. Move it inside, or widen the bounds."
                )
        inside = xp.clip(points.astype(lower.dtype), lower, upper)
        return xp.pad(inside, ((0, 0), (0, len(self.lower) - self.dim)))


def row_width(dim: int) -> int:
    """Return the stored length of a member: long rows fill whole vectors, with no scalar tail."""
    return dim if dim < 12 else -(-dim // 8) * 8


def run_bytes(pop_size: int, dim: int, dtype: np.dtype) -> int:
    """Estimate the working memory of one run, and refuse one that no machine should attempt."""
    estimate = _POPULATION_COPIES * pop_size * row_width(dim) * np.dtype(dtype).itemsize
    if estimate > MAX_RUN_MEMORY:
        raise ValueError(
            f"pop_size={pop_size:,} in {dim:,} dimensions needs about {estimate / 2**30:,.0f} GiB "
            f"for one run; the limit is {MAX_RUN_MEMORY // 2**30} GiB. Use a smaller pop_size."
        )
    return estimate


def as_box(bounds: Bounds | None) -> Box:
    """Accept a `Box`, `scipy.optimize.Bounds`, (low, high) pairs, or a pytree of variables."""
    if isinstance(bounds, Box):
        return bounds
    if isinstance(bounds, Mapping) or any(isinstance(a, Variable) for a in jax.tree.leaves(bounds)):
        return _of_variables(bounds)
    if bounds is not None and hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = np.broadcast_arrays(np.atleast_1d(bounds.lb), np.atleast_1d(bounds.ub))
        return Box(lower, upper)
    try:
        pairs = jnp.asarray(bounds) if is_traced(bounds) else np.asarray(bounds, float)
    except (ValueError, TypeError):
        pairs = np.empty(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"bounds={bounds!r:.200}: give one (low, high) pair per variable, such as "
            "[(-5, 5)] * 3, a dict of jaxgde.Real, a jaxgde.Box or scipy.optimize.Bounds."
        )
    return Box(pairs[:, 0], pairs[:, 1])


def make_space(bounds: Bounds | None, dtype: np.dtype) -> Space:
    """Check bounds and flatten them."""
    box = as_box(bounds)
    layout, plain = box.layout, box.layout.plain
    if not 1 <= layout.dim <= MAX_DIM:
        raise ValueError(f"bounds have {layout.dim:,} variables: give from 1 to {MAX_DIM:,}.")
    lower, upper = plain.ravel("lower", box.lower), plain.ravel("upper", box.upper)
    integer = None if box.integer is None else plain.ravel("integer", box.integer).astype(bool)
    xp = jnp if is_traced((lower, upper, integer)) else np
    if xp is np:
        _check(layout, lower.astype(float), upper.astype(float), integer, dtype)
    if integer is not None:
        # Half a unit on either side gives the end values the same share as the others.
        lower = xp.where(integer, xp.ceil(lower) - 0.5, lower)
        upper = xp.where(integer, xp.floor(upper) + 0.5, upper)
    if layout.logarithmic.any():
        inset = xp.where(layout.logarithmic, _inset(lower, upper, dtype), 0)
        inset = xp.minimum(inset, (upper - lower) / 2)
        lower, upper = lower + inset, upper - inset
    low, high = lower.astype(dtype), upper.astype(dtype)
    if xp is np:
        low = np.where((low < lower) & (low < high), np.nextafter(low, high), low)
        high = np.where((high > upper) & (low < high), np.nextafter(high, low), high)
    padding = (0, row_width(layout.dim) - layout.dim)
    return Space(
        lower=xp.pad(low, padding),
        upper=xp.pad(high, padding),
        integer=None if integer is None else xp.pad(integer, padding),
        layout=layout,
    )


def _of_variables(tree: PyTree) -> Box:
    """A pair of numbers among them is a `Real`, and any other leaf a constant."""

    def is_pair(node: PyTree) -> bool:
        return type(node) in (tuple, list) and len(node) == 2 and all(map(is_numeric, node))

    for path, node in jax.tree.leaves_with_path(
        tree, lambda n: is_pair(n) or _looks_like_variable(n)
    ):
        if _looks_like_variable(node):
            raise TypeError(
                f"bounds{jax.tree_util.keystr(path)} is {node!r:.200}, which is no (low, high) pair. "
                "Write jaxgde.Choice([...]) for options, or jaxgde.Real or jaxgde.Integer for a "
                "range. Give a constant as a tuple or an array, or in args."
            )
    leaves, treedef = jax.tree.flatten(tree, is_leaf=is_pair)
    leaves = [Real(*leaf) if is_pair(leaf) else leaf for leaf in leaves]
    ranges = [leaf.range() if isinstance(leaf, Variable) else None for leaf in leaves]
    layout = Layout(
        treedef,
        shapes=tuple(each and each.lower.shape for each in ranges),
        others=tuple(Held(leaf) for leaf in leaves if not isinstance(leaf, Variable)),
        codings=tuple(each.coding for each in ranges if each),
    )
    lower, upper, rounded = (
        jax.tree.unflatten(treedef, [r and r[k] for r in ranges]) for k in range(3)
    )
    return Box(lower, upper, rounded if any(r and r.rounded for r in ranges) else None, layout)


def _looks_like_variable(node: PyTree) -> bool:
    """Tell whether something is another library's way to write a variable, and would be misread."""
    if isinstance(node, range | set | frozenset) or hasattr(node, "rvs"):
        return True
    if type(node) not in (tuple, list) or len(node) < 2:
        return False
    if any(isinstance(each, Variable | list | tuple | Mapping) or np.ndim(each) for each in node):
        return False
    if len(node) == 2 and all(map(is_numeric, node)):
        return any(isinstance(each, bool | np.bool_) for each in node)
    with_prior = len(node) == 3 and all(map(is_numeric, node[:2])) and isinstance(node[2], str)
    return type(node) is list or with_prior


def _inset(lower: Numbers, upper: Numbers, dtype: np.dtype) -> Numbers:
    """Return how far inside its bounds a logarithm stays, so that `exp` cannot round out of them."""
    xp = jnp if is_traced((lower, upper)) else np
    return np.finfo(dtype).eps * (4 + xp.abs(lower) + xp.abs(upper))


def _check(
    layout: Layout, lower: Numbers, upper: Numbers, integer: Numbers | None, dtype: np.dtype
) -> None:
    limit = float(np.finfo(float).max) / 16
    faults = {
        f"both bounds must be finite numbers, below {limit:.0e} in size": ~(
            (np.abs(lower) < limit) & (np.abs(upper) < limit)
        ),
        "the lower bound exceeds the upper; swap them": lower > upper,
    }
    if integer is not None:
        faults["no integer lies between them"] = integer & (np.ceil(lower) > np.floor(upper))
    for remedy, found in faults.items():
        for index in np.flatnonzero(found)[:1]:
            pair = f"({lower[index]}, {upper[index]})"
            raise ValueError(f"bounds are {pair} at {layout.name(index)}: {remedy}.")
    low, high = np.asarray(lower), np.asarray(upper)
    unheld = checks.coarse(low, high, dtype)
    if integer is not None:  # their ranges are widened by halves, which must be exact
        unheld = np.where(integer, np.maximum(-low, high) * np.finfo(dtype).eps >= 1, unheld)
    for index in np.flatnonzero(unheld)[:1]:
        remedy = "Shift or scale that variable." if dtype == np.float64 else checks.USE_FLOAT64
        raise checks.TooCoarseError(
            f"bounds are ({lower[index]}, {upper[index]}) at {layout.name(index)}, which {dtype} "
            f"cannot resolve. {remedy}"
        )
