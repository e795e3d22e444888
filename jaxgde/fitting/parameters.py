"""A model's parameters, from its signature, `p0` and `bounds`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxgde.core import checks
from jaxgde.core.each import Each
from jaxgde.core.space.layout import is_numeric
from jaxgde.core.space.variables import Real
from jaxgde.core.types import PyTree

MOST_PARAMETERS = 100
_FORMS = 'give (low, high), each a number or one number per parameter, or a dict such as {"rate": (0, 1)}'


class Parameter(NamedTuple):
    """Its limits and start are numbers, or `Each`. It is fixed if the limits are equal."""

    name: str
    low: PyTree = -np.inf
    high: PyTree = np.inf
    start: PyTree = np.nan  # if none was given
    log: bool = False

    @property
    def is_free(self) -> bool:
        """Whether it is fitted."""
        low, high = (a.values if isinstance(a, Each) else a for a in (self.low, self.high))
        return not np.array_equal(low, high, equal_nan=True)


def are_named(p0: PyTree, bounds: PyTree) -> bool:
    """Tell whether a call gives its parameters by name."""
    return any(isinstance(_opened(each), Mapping) for each in (p0, bounds))


def parameters_of(f: Callable[..., PyTree], p0: PyTree, bounds: PyTree) -> list[Parameter]:
    """Read the arguments of `curve_fit`, and check whatever all data sets share."""
    p0, bounds = _opened(p0), _opened(bounds)
    if isinstance(bounds, Mapping):
        found = [_limited(name, bounds.get(name, (None, None))) for name in _named(f, p0, bounds)]
    else:
        low, high = _sides(bounds)
        names = _named(f, p0, {}) if isinstance(p0, Mapping) else _placed(f, p0, low, high)
        lows, highs = (_columns("bounds", side, len(names), True) for side in (low, high))
        found = [_limited(*each) for each in zip(names, zip(lows, highs, strict=True), strict=True)]
    checks.whole("The number of parameters", len(found), 1, MOST_PARAMETERS)
    if isinstance(p0, Mapping):
        p0 = [p0.get(each.name, np.nan) for each in found]
    if p0 is not None:
        starts = _columns("p0", p0, len(found), False)
        found = [each._replace(start=start) for each, start in zip(found, starts, strict=True)]
    if not any(each.is_free for each in found):
        raise ValueError(f"bounds={bounds!r:.200} fixes every parameter. Leave one to fit.")
    return list(map(_checked, found))


def _opened(given: PyTree) -> PyTree:
    """Move a mark from a dict or tuple to its parts."""
    if isinstance(given, Each) and isinstance(given.values, Mapping):
        return {name: _opened(Each(rows)) for name, rows in given.values.items()}
    if isinstance(given, Each) and isinstance(given.values, tuple):
        return tuple(map(Each, given.values))
    return given


def _signature(f: Callable[..., PyTree]) -> list[inspect.Parameter]:
    try:
        found = list(inspect.signature(f).parameters.values())
    except ValueError:
        found = [inspect.Parameter("p", inspect.Parameter.VAR_POSITIONAL)]
    return found if found and found[0].kind == found[0].VAR_POSITIONAL else found[1:]


def _named(f: Callable[..., PyTree], p0: PyTree, bounds: Mapping[str, PyTree]) -> list[str]:
    """A parameter with a default keeps it, unless it is named."""
    signature, given = _signature(f), [*bounds, *(p0 if isinstance(p0, Mapping) else ())]
    own = [each for each in signature if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    if not any(each.kind == each.VAR_KEYWORD for each in signature):
        for name in given:
            checks.one_of("The model's parameter", name, [each.name for each in own])
    names = [each.name for each in own if each.name in given or each.default is each.empty]
    return list(dict.fromkeys(names + given))


def _placed(f: Callable[..., PyTree], p0: PyTree, low: PyTree, high: PyTree) -> list[str]:
    signature, sides = _signature(f), [side for side in (low, high) if not _is_number(side)]
    names = [each.name for each in signature if each.kind <= each.POSITIONAL_OR_KEYWORD]
    rest = next((each.name for each in signature if each.kind == each.VAR_POSITIONAL), None)
    if p0 is None and not (rest and sides):
        if rest or not names:
            raise ValueError(
                "The model's signature does not tell how many parameters it has. Write it as "
                "f(x, a, b), or give p0."
            )
        return names
    count = len(_columns("p0", sides[0] if p0 is None else p0, None, False))
    needed = sum(each.default is each.empty for each in signature if each.name in names)
    if count < needed or (count > len(names) and not rest):
        raise ValueError(
            f"p0 has {count} values, and the model takes {', '.join(names) or 'none'} after x. "
            "Give one for each."
        )
    return names[:count] + [f"{rest}[{k}]" for k in range(count - len(names))]


def _sides(bounds: PyTree) -> tuple[PyTree, PyTree]:
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    if not isinstance(bounds, Sequence | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"bounds={bounds!r:.200}: {_FORMS}.")
    return bounds[0], bounds[1]


def _columns(name: str, given: PyTree, count: int | None, repeats: bool) -> list[PyTree]:
    """Split a value into one for each of so many parameters."""
    if isinstance(given, Each) and np.ndim(given.values) > 1:
        columns = list(map(Each, np.moveaxis(given.values, -1, 0)))
    elif _is_number(given):
        columns = [given] * (count or 1) if repeats else [given]
    else:
        columns = list(given) if hasattr(given, "__len__") else []
    if not columns or count not in (None, len(columns)) or not all(map(_is_number, columns)):
        raise ValueError(
            f"{name} has {given!r:.200}: give one number for each of the model's "
            f"{f'{count} ' if count else ''}parameters. For a row for each data set, use Each."
        )
    return columns


def _is_number(value: PyTree) -> bool:
    if isinstance(value, Each):
        return is_numeric(value.values)
    return value is None or (is_numeric(value) and np.ndim(value) == 0)


def _limited(name: str, limits: PyTree) -> Parameter:
    log = isinstance(limits, Real) and limits.log
    if isinstance(limits, Real):
        limits = limits.low, limits.high
    elif limits is not None and _is_number(limits):
        limits = limits, limits
    if not isinstance(limits, tuple | list) or len(limits) != 2 or not all(map(_is_number, limits)):
        raise ValueError(
            f"bounds[{name!r}]={limits!r:.200}: give (low, high), a jaxgde.Real with two numbers, or "
            "one number to fix it. A fit has no integers or choices; minimize has."
        )
    low, high = limits
    return Parameter(
        name, -np.inf if low is None else low, np.inf if high is None else high, log=log
    )


def _checked(parameter: Parameter) -> Parameter:
    """What differs by data set is checked for each, which then fails alone."""
    name, low, high, start, _ = parameter
    checks.real("bounds or p0", (low, high, start))
    start = np.nan if start is None else start
    if isinstance(low, Each) or isinstance(high, Each):
        return parameter._replace(start=start)
    if not (low <= high and low < np.inf and high > -np.inf):
        raise ValueError(f"bounds are ({low}, {high}) for {name}: give low <= high, and no NaN.")
    if (
        not isinstance(start, Each)
        and low < high
        and (start < low or start > high or np.isinf(start))
    ):
        raise ValueError(
            f"p0 is {start} for {name}, outside the bounds ({low}, {high}). Move it inside, or "
            "widen the bounds."
        )
    return parameter._replace(start=start)
