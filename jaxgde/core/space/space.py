"""The flat box in which algorithms work."""

from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import checks
from jaxgde.core.space import starts
from jaxgde.core.space.box import Bounds, as_box
from jaxgde.core.space.layout import Layout
from jaxgde.core.tree import Node, is_traced, static
from jaxgde.core.types import Numbers, PyTree

N = TypeVar("N", Array, np.ndarray)

MAX_DIM = 100_000_000
# A generation holds about this many arrays the size of its population.
_POPULATION_COPIES = 6
_LEAST_INTEGER_REACH = 1.5
# A variable within this share of its range from a bound lies on it.
_ON_BOUND = 1e-6


class Outer(Node):
    """The bounds of a search that starts in a smaller box. An open side is a very large number.

    Attributes:
        is_open: Whether any side is.
        whole: Whether they are finite, and half of a population is drawn from all of them.
    """

    floor: Array
    ceiling: Array
    is_open: bool = static()
    whole: bool = static(default=False)


class Space(Node):
    """A flat box. Coordinates past `dim` are fixed at zero and pad rows to the vector width.

    Attributes:
        lower: With `upper`, the box in which a population is drawn, and which gives the units.
        outer: The bounds, if points may leave that box. See `floor` and `ceiling`.
        start: The point that it was made around, if any.
        scale: The first spread around that point.
    """

    lower: Array
    upper: Array
    integer: Array | None
    layout: Layout = static()
    outer: Outer | None = None
    start: Array | None = None
    scale: Array | None = None

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.layout.dim

    @property
    def revision(self) -> int:
        """As an algorithm's. Searches from a start changed in 0.3, and from a large one in 0.5."""
        return 0 if self.start is None else 1 + int(starts.may_be_offsets(self.start).any())

    @property
    def floor(self) -> Array:
        """The lower bounds, which no point may pass."""
        return self.lower if self.outer is None else self.outer.floor

    @property
    def ceiling(self) -> Array:
        """The upper bounds."""
        return self.upper if self.outer is None else self.outer.ceiling

    @property
    def continuous(self) -> Numbers:
        """Marks the variables that a gradient can move: those that are neither fixed nor whole."""
        free = self.floor < self.ceiling
        return (free if self.integer is None else free & ~self.integer)[: self.dim]

    @property
    def is_valid(self) -> Numbers:
        """Whether its bounds hold any point. Those that were traced could not be checked before."""
        side = self.ceiling - self.floor
        holds = side >= 0 if self.integer is None else jnp.where(self.integer, side > 0, side >= 0)
        return jnp.all(holds & (side < np.inf))

    def around(self, centre: N, scale: N) -> "Space":
        """Return it with populations drawn around a point. Choices keep their whole range."""
        xp = jnp if is_traced((self, centre, scale)) else np
        reach = starts.REACH * scale
        if self.integer is not None:
            reach = xp.where(self.integer, xp.maximum(reach, _LEAST_INTEGER_REACH), reach)
        if self.layout.choices.any():
            reach = xp.where(np.pad(self.layout.choices, (0, len(reach) - self.dim)), 1, reach)
        lower, upper = (xp.clip(centre + way * reach, self.floor, self.ceiling) for way in (-1, 1))
        return self.replace(
            lower=lower.astype(self.lower.dtype), upper=upper.astype(self.lower.dtype)
        )

    def started(self, row: Numbers, own_scale: bool) -> "Space":
        """Return it as it would be with another start, from which it may also take its spread."""
        if self.scale is None:
            return self
        scale: Numbers = self.scale
        if own_scale:
            scale = _padded_spread(self, starts.natural_scale(self.layout, row[: self.dim]))
        space = self.replace(start=row, scale=scale)
        if self.outer is None:
            return space
        whole = (self.lower <= self.floor) & (self.upper >= self.ceiling)
        return space.around(row, jnp.where(whole, self.ceiling - self.floor, scale))  # type: ignore[type-var]

    def own_scale(self, point: N) -> N:
        """Return the spread that suits a point: in proportion to its size, where it has one."""
        xp = self._array_module(point)
        logs = np.pad(self.layout.logarithmic, (0, len(self.lower) - self.dim))
        tiny = np.finfo(self.lower.dtype).tiny ** 0.25
        assert self.scale is not None
        return xp.where((xp.abs(point) > tiny) & ~logs, xp.abs(point) / 2, self.scale)

    def units(self, x: N) -> N:
        """Return a length for each variable at a point: the box's side, or the point's own size."""
        if self.outer is None:
            return (self.upper - self.lower)[: self.dim]  # type: ignore[return-value]
        xp = self._array_module(x)
        own = 2 * self.own_scale(xp.pad(x, (0, len(self.lower) - self.dim)))
        return xp.minimum(own, self.ceiling - self.floor)[: self.dim]

    def typical_units(self, x: N) -> N:
        """Like `units`, but no smaller than at the start, for a variable that is near zero by chance."""
        if self.outer is None or self.scale is None:
            return self.units(x)
        xp = self._array_module(x)
        return xp.maximum(self.units(x), self.scale[: self.dim])

    def on_bound(self, x: N) -> N:
        """Mark the variables of some points that are free to move, but lie on one of their bounds.

        The bounds of several problems may be stacked, along the first axes of `x`.
        """
        xp = self._array_module(x)

        def each(row: Numbers) -> Numbers:
            shape = *row.shape[:-1], *[1] * (x.ndim - row.ndim), self.dim
            return xp.broadcast_to(row[..., : self.dim].reshape(shape), x.shape)

        floor, ceiling = each(self.floor), each(self.ceiling)
        near = _ON_BOUND * each(self.upper - self.lower)
        free = floor < ceiling
        if self.integer is not None:
            near = xp.where(each(self.integer), 0.75, near)
            free &= ~each(self.integer) | (ceiling - floor > 1.5)
        return free & ~each(self.layout.choices) & (xp.minimum(x - floor, ceiling - x) <= near)

    def points(self, rows: N) -> N:
        """Drop the padding of rows and round their integer variables."""
        xp = np if isinstance(rows, np.ndarray) else jnp
        if self.integer is not None:
            whole = xp.clip(xp.round(rows), xp.ceil(self.floor)[None], self.ceiling[None] // 1)
            rows = xp.where(self.integer[None], whole, rows)
        return rows[:, : self.dim]

    def moved(self, rows: Array, points: Array) -> Array:
        """Change the coordinates in which rows do not stand for some points."""
        kept = rows[:, : self.dim]
        return rows.at[:, : self.dim].set(jnp.where(self.points(rows) == points, kept, points))

    def holds(self, points: Numbers) -> Numbers:
        """Mark the coordinates of flat points that lie within the bounds, as the user gave those."""
        lower, upper = (np.asarray(a)[None, : self.dim] for a in (self.floor, self.ceiling))
        # Bounds were rounded inwards to the dtype, so allow for that one step.
        slack = np.where(self.layout.logarithmic, 2 * _inset(lower, upper, lower.dtype), 0)
        low, high = np.nextafter(lower, -np.inf) - slack, np.nextafter(upper, np.inf) + slack
        return (points >= low) & (points <= high)

    def inside(self, points: Numbers) -> Numbers:
        """Return flat points in the space's dtype, and within its bounds."""
        lower, upper = self.floor[None, : self.dim], self.ceiling[None, : self.dim]
        xp = jnp if is_traced((points, self)) else np
        return xp.clip(points.astype(lower.dtype), lower, upper)

    def rows(self, x0: PyTree) -> Numbers:
        """Check one starting point, or a stack of them, and return padded rows."""
        points = starts.flat(self.layout, starts.example(x0))
        if not (is_traced((points, self)) or starts.is_drawn(x0)):
            for row, index in np.argwhere(~self.holds(points))[:1]:
                shown = points[row, index], self.floor[index], self.ceiling[index]
                value, least, most = np.exp(shown) if self.layout.logarithmic[index] else shown
                raise ValueError(
                    f"x0 is {value} at {self.layout.name(index)}, outside the bounds "
                    f"[{least}, {most}]. Move it inside, or widen the bounds."
                )
        return self.padded(points)

    def padded(self, points: Numbers) -> Numbers:
        """Return flat points as rows, moved within the bounds."""
        xp = jnp if is_traced((points, self)) else np
        return xp.pad(self.inside(points), ((0, 0), (0, len(self.lower) - self.dim)))

    def _array_module(self, x: Numbers) -> ModuleType:
        return np if isinstance(x, np.ndarray) and not is_traced(self) else jnp


def row_width(dim: int) -> int:
    """Return the stored length of a member: long rows fill whole vectors, with no scalar tail."""
    return dim if dim < 12 else -(-dim // 8) * 8


def run_bytes(pop_size: int, dim: int, dtype: np.dtype) -> int:
    """Estimate the working memory of one run, and refuse one that no machine should attempt."""
    estimate = _POPULATION_COPIES * pop_size * row_width(dim) * np.dtype(dtype).itemsize
    what = f"One run of pop_size={pop_size:,} in {dim:,} dimensions"
    return checks.fits(what, estimate, "Use a smaller pop_size.")


def make_space(
    bounds: Bounds | None, dtype: np.dtype, x0: PyTree = None, scale: PyTree = None
) -> Space:
    """Check bounds and flatten them. Where they are open, `x0` and `scale` say where to begin."""
    box = as_box(bounds, x0)
    layout, plain = box.layout, box.layout.plain
    if not 1 <= layout.dim <= MAX_DIM:
        raise ValueError(f"bounds have {layout.dim:,} variables: give from 1 to {MAX_DIM:,}.")
    lower, upper = plain.ravel("lower", box.lower), plain.ravel("upper", box.upper)
    integer = None if box.integer is None else plain.ravel("integer", box.integer).astype(bool)
    start = box._start if x0 is None else starts.flat(layout, starts.example(x0))[0]
    if scale is not None and start is None:
        raise ValueError(f"scale={scale!r:.200} is the first spread around x0. Give x0 too.")
    wide, is_open = np.zeros(layout.dim, bool), False
    if not is_traced((lower, upper, integer)):
        lower, upper = lower.astype(float), upper.astype(float)
        wide = np.isinf(lower) | np.isinf(upper)
        is_open = bool(wide.any())
        _check(layout, lower, upper, integer, dtype, start is not None)
        if x0 is not None and not is_traced(start):
            wide = wide | starts.are_huge(lower, upper, np.asarray(start))
        lower, upper = _closed(layout, lower, upper, integer, dtype)
    space = _rounded(layout, lower, upper, integer, dtype)
    if start is None or not (scale is not None or wide.any() or box._start is not None):
        return space
    xp = jnp if is_traced((space, start, scale)) else np
    padding, start = (0, len(space.lower) - layout.dim), xp.asarray(start, dtype)
    spread = starts.natural_scale(layout, start) if scale is None else _checked_scale(plain, scale)
    spread = _padded_spread(space, spread)
    if x0 is not None:
        space.rows(x0)
    space = space.replace(
        start=xp.clip(xp.pad(start, padding), space.lower, space.upper), scale=spread
    )
    if scale is None and not wide.any():
        return space
    outer = Outer(
        floor=space.lower, ceiling=space.upper, is_open=is_open, whole=scale is None and not is_open
    )
    if scale is None:  # the other variables are drawn from their whole ranges
        spread = xp.where(np.pad(wide, padding), spread, space.upper - space.lower)
    return space.replace(outer=outer).around(space.start, spread)  # type: ignore[type-var]


def _padded_spread(space: Space, spread: Numbers) -> Numbers:
    xp = jnp if is_traced((space, spread)) else np
    spread = xp.pad(spread, (0, len(space.lower) - space.dim))
    return xp.minimum(spread, (space.ceiling - space.floor) / 4).astype(space.lower.dtype)


def _checked_scale(layout: Layout, scale: PyTree) -> Numbers:
    spread = layout.ravel("scale", scale)
    if not is_traced(spread):
        for index in np.flatnonzero(~((spread > 0) & (spread < np.inf)))[:1]:
            raise ValueError(
                f"scale is {spread[index]} at {layout.name(index)}: give a positive number. To fix "
                "a variable, give it equal bounds."
            )
    return spread


def _closed(
    layout: Layout, lower: Numbers, upper: Numbers, integer: Numbers | None, dtype: np.dtype
) -> tuple[Numbers, Numbers]:
    """Put the largest sizes that are safe in the place of open bounds."""
    if np.isfinite(lower).all() and np.isfinite(upper).all():
        return lower, upper
    most = np.where(layout.logarithmic, np.log(starts.farthest(dtype)), starts.farthest(dtype))
    if integer is not None:
        most = np.where(integer, min(2**30, 0.25 / np.finfo(dtype).eps), most)
    return np.where(lower == -np.inf, -most, lower), np.where(upper == np.inf, most, upper)


def _rounded(
    layout: Layout, lower: Numbers, upper: Numbers, integer: Numbers | None, dtype: np.dtype
) -> Space:
    """Round bounds inwards to a dtype, and pad them."""
    xp = jnp if is_traced((lower, upper, integer)) else np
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


def _inset(lower: Numbers, upper: Numbers, dtype: np.dtype) -> Numbers:
    """Return how far inside its bounds a logarithm stays, so that `exp` cannot round out of them."""
    xp = jnp if is_traced((lower, upper)) else np
    return np.finfo(dtype).eps * (4 + xp.abs(lower) + xp.abs(upper))


def _check(
    layout: Layout,
    lower: Numbers,
    upper: Numbers,
    integer: Numbers | None,
    dtype: np.dtype,
    may_be_open: bool,
) -> None:
    limit = float(np.finfo(float).max) / 16
    open_low, open_high = may_be_open & (lower == -np.inf), may_be_open & (upper == np.inf)
    faults = {
        f"give finite numbers, below {limit:.0e} in size, or an x0 to start from where they are open": ~(
            ((np.abs(lower) < limit) | open_low) & ((np.abs(upper) < limit) | open_high)
        ),
        "the lower bound exceeds the upper; swap them": lower > upper,
    }
    if integer is not None:
        faults["no integer lies between them"] = integer & (np.ceil(lower) > np.floor(upper))
    for remedy, found in faults.items():
        for index in np.flatnonzero(found)[:1]:
            pair = f"({lower[index]}, {upper[index]})"
            raise ValueError(f"bounds are {pair} at {layout.name(index)}: {remedy}.")
    low, high = (np.where(open_low | open_high, 0, each) for each in (lower, upper))
    unheld = checks.coarse(low, high, dtype)
    if integer is not None:  # their ranges are widened by halves, which must be exact
        unheld = np.where(integer, np.maximum(-low, high) * np.finfo(dtype).eps >= 1, unheld)
    for index in np.flatnonzero(unheld)[:1]:
        remedy = "Shift or scale that variable." if dtype == np.float64 else checks.USE_FLOAT64
        raise checks.TooCoarseError(
            f"bounds are ({lower[index]}, {upper[index]}) at {layout.name(index)}, which {dtype} "
            f"cannot resolve. {remedy}"
        )
