"""Bounds as users give them."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxgde.core import checks
from jaxgde.core.space import models, starts, tables
from jaxgde.core.space.layout import Layout, is_numeric
from jaxgde.core.space.variables import Held, Real, Variable
from jaxgde.core.tree import Node, is_traced, static
from jaxgde.core.types import Numbers, PyTree


class Box(Node, kw_only=False):
    """Lower and upper bounds, as arrays or as pytrees of arrays.

    The objective gets its point in the structure of the bounds, and the result's `x` has it too.

    Attributes:
        lower: The lower bounds. A scalar is repeated to the shape of `upper`.
        upper: The upper bounds. A scalar is repeated to the shape of `lower`.
        integer: Booleans, shaped like the bounds, that mark whole-number variables.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgde
        >>> box = jaxgde.Box(-5, {"weights": jnp.full((2, 2), 5), "bias": 5})
        >>> def loss(p):
        ...     return jnp.sum(p["weights"] ** 2) + (p["bias"] - 1) ** 2
        >>> result = jaxgde.minimize(loss, box, "de", generations=200)
        >>> result.x["weights"].shape, round(float(result.x["bias"]), 1)
        ((2, 2), 1.0)
    """

    lower: PyTree
    upper: PyTree
    integer: PyTree = None
    _layout: Layout | None = static(default=None)  # if the bounds alone do not tell it
    _start: Numbers | None = None  # the model that it was made around, flat

    @classmethod
    def around(cls, model: PyTree, radius: float, vary: models.Filter = None) -> "Box":
        """Make a box around a model, in which each parameter may move by up to `radius`.

        A search in it starts from the model. The objective and the result get the whole model:
        whatever is not a parameter, such as running statistics, is left as it is. A weight that
        the model uses in two places keeps one value in both.

        Args:
            model: Any pytree, such as an Equinox model, a Flax nnx model or Flax's variables.
            radius: How far a parameter may move. It may be infinite.
            vary: Which parameters to search; the others are frozen. Give booleans in the structure
                of the model, where one may stand for a whole subtree, or a function such as `lambda
                path, leaf: "bias" in path`. None searches all.

        Returns:
            The box, to be passed as `bounds`.
        """
        if is_traced(radius) or radius != np.inf:
            checks.within("radius", radius, 0)
        (layout, flags), leaves = models.of_model(model, vary), jax.tree.leaves(model)
        start, xp = layout.ravel("model", model), jnp if is_traced((model, radius)) else np

        def moved(step: float) -> PyTree:
            parts = zip(leaves, flags, layout.shapes, strict=True)
            return layout.treedef.unflatten(
                a if shape is None else xp.asarray(a, float) + xp.where(flag, step, 0)
                for a, flag, shape in parts
            )

        return cls(moved(-radius), moved(radius), None, layout, start)

    @property
    def layout(self) -> Layout:
        """The map between a point and the flat vector that algorithms work on."""
        layouts = (Layout.of(each) for each in (self.lower, self.upper))
        return self._layout or max(layouts, key=lambda each: (each.dim, each.shapes != ((),)))


class SciPyBounds(Protocol):
    """`scipy.optimize.Bounds`, and SciPy's constraints, which have these limits too."""

    lb: ArrayLike
    ub: ArrayLike


#: A `Box`, SciPy's bounds, (low, high) pairs, or nested containers of variables.
Bounds: TypeAlias = Box | SciPyBounds | Numbers | Sequence[PyTree] | Mapping[str, PyTree] | Variable


def as_box(bounds: Bounds | None, x0: PyTree = None) -> Box:
    """Accept a `Box`, SciPy's bounds, (low, high) pairs, a pytree of variables, or only an `x0`."""
    if bounds is None and x0 is not None:
        if tables.is_frame(x0):
            raise TypeError("x0 is a table, whose columns need variables. Give bounds too.")
        return Box(-np.inf, np.inf, None, models.of_start(starts.example(x0)))
    if isinstance(bounds, Box):
        return bounds
    if isinstance(bounds, Mapping) or any(isinstance(a, Variable) for a in jax.tree.leaves(bounds)):
        return _of_variables(bounds)
    if bounds is not None and hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        checks.real("bounds", (bounds.lb, bounds.ub))
        lower, upper = np.broadcast_arrays(np.atleast_1d(bounds.lb), np.atleast_1d(bounds.ub))
        return Box(lower, upper)
    checks.real("bounds", bounds)
    try:
        if isinstance(bounds, Sequence):
            bounds = [_closed(*each) if _is_pair(each) else each for each in bounds]
        pairs = jnp.asarray(bounds) if is_traced(bounds) else np.asarray(bounds, float)
    except (ValueError, TypeError):
        pairs = np.empty(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"bounds={bounds!r:.200}: give one (low, high) pair per variable, such as "
            "[(-5, 5)] * 3, a dict of jaxgde.Real, a jaxgde.Box or scipy.optimize.Bounds. "
            "To search without bounds, give x0."
        )
    return Box(pairs[:, 0], pairs[:, 1])


def _of_variables(tree: PyTree) -> Box:
    """A pair of numbers among them is a `Real`, and any other leaf a constant."""

    for path, node in jax.tree.leaves_with_path(
        tree, lambda n: _is_pair(n) or _looks_like_variable(n)
    ):
        if _looks_like_variable(node):
            raise TypeError(
                f"bounds{jax.tree_util.keystr(path)} is {node!r:.200}, which is no (low, high) pair. "
                "Write jaxgde.Choice([...]) for options, or jaxgde.Real or jaxgde.Integer for a "
                "range. Give a constant as a tuple or an array, or in args."
            )
    leaves, treedef = jax.tree.flatten(tree, is_leaf=_is_pair)
    leaves = [Real(*leaf) if _is_pair(leaf) else leaf for leaf in leaves]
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


def _is_pair(node: PyTree) -> bool:
    return (
        type(node) in (tuple, list)
        and len(node) == 2
        and all(a is None or is_numeric(a) for a in node)
    )


def _closed(low: PyTree, high: PyTree) -> tuple[PyTree, PyTree]:
    return -np.inf if low is None else low, np.inf if high is None else high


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
