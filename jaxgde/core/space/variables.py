"""Variables as people think of them, and the coordinates in which each kind is searched."""

import dataclasses
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxgde.core import checks
from jaxgde.core.each import Each, marks_in
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Numbers, PyTree

MAX_OPTIONS = 1_000_000


class Coding(Protocol):
    """Maps a variable's coordinates to its value and back. It holds no bounds, so new bounds
    compile nothing."""

    def number(self, coordinates: Numbers) -> Numbers:
        """Return what traced code gets."""

    def value(self, coordinates: np.ndarray) -> PyTree:
        """Return what Python code gets."""

    def coordinates(self, value: PyTree) -> Numbers:
        """Return coordinates that stand for a value, or for a stack of values."""


class Range(NamedTuple):
    """One variable's part of the box."""

    lower: Numbers
    upper: Numbers
    rounded: bool
    coding: Coding


class Held:
    """Any value, made hashable. Arrays are equal by content, and what has no hash by identity."""

    def __init__(self, value: PyTree) -> None:
        self.value = value
        self._key: object = type(value), value
        is_array = isinstance(value, np.ndarray | jnp.ndarray) and not is_traced(value)
        if is_array and isinstance(value.dtype, np.dtype):
            self._key = value.shape, value.dtype, np.asarray(value).tobytes()
        try:
            hash(self._key)
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and other._key == self._key

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Held, (self.value,)


@dataclasses.dataclass(frozen=True)
class Scale:
    """The coding of a number."""

    log: bool
    whole: bool

    def number(self, coordinates: Numbers) -> Numbers:
        xp = np if isinstance(coordinates, np.ndarray) else jnp
        number = xp.exp(coordinates) if self.log else coordinates
        return xp.round(number).astype(int) if self.whole else number

    def value(self, coordinates: np.ndarray) -> PyTree:
        number = self.number(coordinates)
        return number if number.ndim else number.item()

    def coordinates(self, value: PyTree) -> Numbers:
        xp = jnp if is_traced(value) else np
        with np.errstate(all="ignore"):
            return xp.log(xp.asarray(value, float)) if self.log else xp.asarray(value, float)


@dataclasses.dataclass(frozen=True)
class Options:
    """The coding of a choice: each option has a coordinate, and the largest one wins."""

    options: tuple[Held, ...]

    @property
    def numeric(self) -> bool:
        """Whether traced code can be given the options themselves."""
        return all(isinstance(each.value, numbers.Real | np.bool_) for each in self.options)

    def number(self, coordinates: Numbers) -> Numbers:
        xp = np if isinstance(coordinates, np.ndarray) else jnp
        index = xp.argmax(coordinates, axis=-1)
        if not self.numeric:
            return index
        table = xp.asarray([each.value for each in self.options])
        return (table.astype(coordinates.dtype) if table.dtype.kind == "f" else table)[index]

    def value(self, coordinates: np.ndarray) -> PyTree:
        index, values = np.argmax(coordinates, axis=-1), [each.value for each in self.options]
        if not index.ndim:
            return values[index]
        return (np.array(values) if self.numeric else np.fromiter(values, object))[index]

    def coordinates(self, value: PyTree) -> Numbers:
        options = [each.value for each in self.options]
        if is_traced(value):
            table = jnp.asarray(options) if self.numeric else jnp.arange(len(options))
            return jnp.where(value[..., None] == table, 0.75, 0.25)
        for index, option in enumerate(options):
            if option is value or _equal(option, value, self.numeric):
                return np.where(np.arange(len(options)) == index, 0.75, 0.25)
        if isinstance(value, list | tuple) or np.ndim(value):
            return np.stack([self.coordinates(each) for each in value])
        raise ValueError(f"{value!r} is not one of the options {options}")


@dataclasses.dataclass(frozen=True, eq=False)
class Real:
    """A real variable, or an array of them if the limits are arrays.

    Attributes:
        low: The least value; None for no limit.
        high: The greatest value; None for no limit.
        log: Whether to search on a log scale, so that every power of ten gets the same attention.
            `low` must then be positive.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgde
        >>> bounds = {"rate": jaxgde.Real(1e-6, 1, log=True)}
        >>> def loss(p):
        ...     return (jnp.log10(p["rate"]) + 3) ** 2
        >>> result = jaxgde.minimize(loss, bounds, "de", generations=50)
        >>> print(f"{result.x['rate']:.4f}")
        0.0010
    """

    low: ArrayLike | Each | None
    high: ArrayLike | Each | None
    log: bool = False

    def __post_init__(self) -> None:
        _check_limits(self)

    def range(self) -> Range:
        """Translate the variable into the coordinates that algorithms search.

        Returns:
            The coordinates' bounds, and how to turn coordinates into the variable's value.
        """
        return _range(self.low, self.high, Scale(self.log, whole=False))


@dataclasses.dataclass(frozen=True, eq=False)
class Integer:
    """A whole-number variable, which reaches the objective as an integer.

    Attributes:
        low: The least value, which is included; None for no limit.
        high: The greatest value, which is included; None for no limit.
        log: Whether to search on a log scale. `low` must then be positive.

    Examples:
        >>> import jaxgde
        >>> bounds = {"teeth": jaxgde.Integer(12, 60)}
        >>> def ratio_error(p):
        ...     return abs(p["teeth"] / 16 - 2.3)
        >>> result = jaxgde.minimize(ratio_error, bounds, "de", generations=50)
        >>> print(result.x["teeth"])
        37
    """

    low: ArrayLike | Each | None
    high: ArrayLike | Each | None
    log: bool = False

    def __post_init__(self) -> None:
        _check_limits(self)
        limits: PyTree = self.low, self.high
        if _are_known(self) and any(np.any(np.round(each) != each) for each in limits):
            raise ValueError(f"{self!r}: give whole numbers as limits, or use Real.")

    def range(self) -> Range:
        """Translate the variable into the coordinates that algorithms search.

        Returns:
            The coordinates' bounds, and how to turn coordinates into the variable's value.
        """
        return _range(self.low, self.high, Scale(self.log, whole=True))


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """A variable that takes one of several options, which have no order.

    A `HostObjective` gets the option itself. So does a JAX function if all options are numbers;
    otherwise it gets the option's index. Each option adds one dimension to the search.

    Attributes:
        options: A list of any values.

    Examples:
        >>> import jaxgde
        >>> price = {"steel": 3, "wood": 1, "glass": 2}
        >>> cost = jaxgde.HostObjective(lambda p: price[p["material"]])
        >>> bounds = {"material": jaxgde.Choice(["steel", "wood", "glass"])}
        >>> jaxgde.minimize(cost, bounds, "de", generations=5).x
        {'material': 'wood'}
    """

    options: Iterable[object]

    def __post_init__(self) -> None:
        if isinstance(self.options, str | set) or not isinstance(self.options, Iterable):
            raise TypeError(f'Choice({self.options!r}): give a list, such as ["relu", "tanh"].')
        given = self.options.tolist() if hasattr(self.options, "tolist") else self.options
        object.__setattr__(
            self, "options", options := tuple(checks.listed("Choice", given, MAX_OPTIONS))
        )
        if not options:
            raise ValueError("Choice([]) has nothing to choose from: give at least one option.")
        for inner in _contents(options):
            if isinstance(inner, Variable):
                raise TypeError(
                    f"A Choice has {inner!r} among its options, which would not be searched. Make "
                    "it a variable of its own beside the Choice, and let the function ignore it "
                    "where it does not apply."
                )

    def range(self) -> Range:
        """Translate the variable into the coordinates that algorithms search.

        Returns:
            The bounds of one coordinate per option, and how to turn coordinates into an option.
        """
        options = tuple(map(Held, self.options))
        return Range(np.zeros(len(options)), np.ones(len(options)), False, Options(options))


Variable = Real | Integer | Choice


def _contents(value: object) -> Iterator[object]:
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _contents(each)
    else:
        yield value


def _are_known(variable: Real | Integer) -> bool:
    limits = variable.low, variable.high
    return not (is_traced(limits) or marks_in(limits))


def _check_limits(variable: Real | Integer) -> None:
    for name, limit in (("low", -np.inf), ("high", np.inf)):
        if getattr(variable, name) is None:
            object.__setattr__(variable, name, limit)
    checks.real(type(variable).__name__, (variable.low, variable.high))
    if not _are_known(variable):
        return
    try:
        low, high = np.broadcast_arrays(
            np.array(variable.low, float), np.array(variable.high, float)
        )
    except (TypeError, ValueError):
        raise TypeError(f"{variable!r}: give two numbers, or arrays of one shape.") from None
    if not ((low < np.inf) & (high > -np.inf)).all():
        raise ValueError(f"{variable!r}: give numbers as limits, or None for no limit.")
    if (low > high).any():
        raise ValueError(f"{variable!r}: low exceeds high; swap them.")
    if variable.log and (low <= 0).any():
        raise ValueError(
            f"{variable!r}: a log scale cannot reach zero. Give a positive low, or log=False."
        )


def _range(low: PyTree, high: PyTree, scale: Scale) -> Range:
    xp = jnp if is_traced((low, high)) else np
    low, high = xp.broadcast_arrays(xp.asarray(low, float), xp.asarray(high, float))
    if not scale.log or (xp is np and (low == high).all()):
        return Range(low, high, scale.whole, Scale(False, scale.whole))
    margin = 0.499 * scale.whole  # the end values get their share too
    return Range(xp.log(low - margin), xp.log(high + margin), False, scale)


def _equal(option: object, value: PyTree, numeric: bool) -> bool:
    if numeric:  # the value may have been through float32
        return np.ndim(value) == 0 and any(np.all(value == x) for x in (option, np.float32(option)))  # type: ignore[arg-type]
    return not isinstance(value, np.ndarray) and np.all(option == value).item()
