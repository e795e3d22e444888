"""The entries of a plan, checked and expanded into labelled algorithms and problems."""

import dataclasses
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from jaxgde import problems
from jaxgde.core import checks
from jaxgde.core.space.variables import Choice, Integer, Real
from jaxgde.objectives.host import HostObjective
from jaxgde.problems import Problem
from jaxgde.problems.registry import SUITES
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.storage.identity import describe
from jaxgde.study.analysis.rivals import Rival, read_rivals
from jaxgde.study.plan.files import load
from jaxgde.study.plan.labels import instance_label

Entry: TypeAlias = str | Mapping[str, object] | Algorithm | type[Algorithm] | Problem
#: A plan's algorithms or problems. Fuzzy training has further kinds of both.
Entries: TypeAlias = Entry | Sequence[Entry | object]

MAX_CELLS = 100_000
_MOST_FUNCTION_DIM = 10_000_000
_OVERRIDES = ("generations", "max_evals", "pop_size", "total_ss", "front_size")
_HOST_KEYS = ("vectorized", "workers", "on_error", "timeout")
_FUNCTION_KEYS = (
    "function",
    "bounds",
    "dim",
    "optimum",
    "name",
    "noisy",
    "has_aux",
    "host",
    "x0",
    "scale",
    "metric",
    "objectives",
    "maximize",
)


@dataclasses.dataclass(frozen=True)
class Contender:
    """An algorithm or training method, by name or as an instance, with its options."""

    label: str
    method: Any
    options: dict[str, Any]
    unnamed: bool = False  # its label was made up here
    grid: dict[str, Any] | None = None  # the `name` of its grid, and its own `values` there


@dataclasses.dataclass(frozen=True)
class Task:
    """A `Problem` or a `Regression`, with the study's settings that it overrides."""

    label: str
    problem: Any
    overrides: dict[str, Any]


def contenders(entries: Entries, tasks: list[Task], folder: Path) -> list[Contender | Rival]:
    """Expand algorithm entries. An option given as a list makes a grid."""
    found: list[Contender | Rival] = []
    titles = Counter[str]()
    for entry in _listed("algorithms", entries):
        options = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        if "results" in options:
            found += read_rivals(options, [(task.label, task.problem) for task in tasks], folder)
            continue
        method = _class(options.pop("class"), folder) if "class" in options else None
        method, given = method or _required(options, "name", entry), options.pop("label", None)
        base = method if isinstance(method, str) else instance_label(method)
        grid = {key: _listed(key, value) for key, value in options.items()}
        _check_cells(grid, len(found), max(1, len(tasks)))
        shown = [key for key in grid if given is None or len(grid[key]) > 1]
        varied = [key for key in grid if len(grid[key]) > 1]
        fixed = ", ".join(f"{key}={grid[key][0]}" for key in shown if key not in varied)
        title = f"{given or base}({fixed})" if fixed else str(given or base)
        titles[title] += bool(varied)
        title += f" #{titles[title]}" * (titles[title] > 1)
        for values in itertools.product(*grid.values()):
            chosen = dict(zip(grid, values, strict=True))
            suffix = ", ".join(f"{key}={chosen[key]}" for key in shown)
            label = f"{given or base}({suffix})" if suffix else str(given or base)
            cell = {"name": title, "values": {key: describe(chosen[key]) for key in varied}}
            unnamed = given is None and not isinstance(method, str)
            found.append(Contender(label, method, chosen, unnamed, cell if varied else None))
    # Instances of one's own class are told apart by their fields, and failing that by a number.
    for place, each in _namesakes(found):
        if isinstance(each.method, Algorithm) and not each.options:
            found[place] = dataclasses.replace(each, label=instance_label(each.method, True))
    seen = Counter[str]()
    for place, each in _namesakes(found):
        seen[each.label] += 1
        found[place] = dataclasses.replace(each, label=f"{each.label} #{seen[each.label]}")
    _unique("algorithm", [each.label for each in found])
    return found


def tasks(entries: Entries, dims: Any, folder: Path) -> list[Task]:
    """Expand problem entries over suites, dimensions and options given as lists."""
    found: list[Task] = []
    for entry in _listed("problems", entries):
        options = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        given = options.pop("label", None)
        overrides = {key: options.pop(key) for key in _OVERRIDES if key in options}
        built: list[Any]
        if isinstance(entry, str) and entry in SUITES:
            options = {"suite": entry}
        if "function" in options:
            given_dims = _dims(options.get("dim"))
            sizes = [
                dim if dim is None else checks.whole("dim", dim, 1, _MOST_FUNCTION_DIM)
                for dim in given_dims
            ]
            _check_data(sizes, 1, rotated=False)
            built = [_from_function(options, dim, folder) for dim in sizes]
        elif "data" in options:
            from jaxgde.study.running.regression import from_plan

            built = [from_plan(options, folder)]
        elif "suite" in options or isinstance(options.get("name"), str):
            if "suite" in options:
                names = _of_suite(options.pop("suite"), options.pop("functions", None))
            else:
                names = [options.pop("name")]
            grid = {key: _listed(key, value) for key, value in options.items()}
            grid["dim"] = _dims(options.get("dim", dims))
            count = _check_cells(grid | {"problems": names}, len(found), 1)
            rotated = any(each is not None and each is not False for each in grid.get("rotate", ()))
            _check_data(
                grid["dim"], count // len(grid["dim"]), rotated or names[0] in SUITES["bbob"]
            )
            built = [
                problems.get(name, **dict(zip(grid, values, strict=True)))
                for values in itertools.product(*grid.values())
                for name in names
            ]
        else:
            built = [_required(options, "name", entry)]
            if options or not hasattr(built[0], "dim"):
                raise ValueError(
                    f"problems has {entry!r}: give a name, a table or a jaxgde.Problem."
                )
        found += [Task(str(given or problem.name), problem, overrides) for problem in built]
    _unique("problem", [f"{task.label} in {task.problem.dim} dimensions" for task in found])
    return found


def _check_cells(grid: dict[str, list[Any]], before: int, each: int) -> int:
    """Count a grid's combinations, which follow `before` others and make `each` cells apiece."""
    count = math.prod(map(len, grid.values()))
    if (cells := (before + count) * each) > MAX_CELLS:
        sides = " x ".join(f"{len(values):,} {key}" for key, values in grid.items() if values[1:])
        raise ValueError(
            f"With {f'a grid of {sides}' if count > 1 else 'these entries'}, the study has at least "
            f"{cells:,} cells; the limit is {MAX_CELLS:,}. Use fewer values, divide the study, or let "
            "jaxgde.tune search the settings."
        )
    return count


def _check_data(dims: list[Any], copies: int, rotated: bool) -> None:
    """A study holds every problem's bounds, optimum and rotation at once."""
    sizes = [dim for dim in dims if isinstance(dim, int)]
    numbers = sum(dim * (3 + rotated * dim) for dim in sizes)
    what = f"Building {copies * len(dims):,} problems with dim up to {max(sizes, default=0):,}"
    checks.fits(what, 8 * copies * numbers, "Use fewer problems or dimensions.")


def _of_suite(suite: str, wanted: object) -> list[str]:
    """Return a suite's problems, or those with some numbers or names."""
    names = problems.names(suite)
    if wanted is None:
        return names
    endings = [re.search(r"(?:-f|^g|^zdt)(\d+)$", name) for name in names]
    numbers = [int(each[1]) if each else place for place, each in enumerate(endings, 1)]
    known = dict(zip(map(str, numbers), names, strict=True))
    chosen = [re.sub(r"^[fF](?=\d+$)", "", str(each)) for each in _listed("functions", wanted)]
    for each in chosen:
        checks.one_of(f"function of {suite}", each, names if each in names else known)
    return [known.get(each, each) for each in chosen]


def _from_function(options: dict[str, Any], dim: int | None, folder: Path) -> Problem:
    for key in options:
        checks.one_of(
            "key of a function problem", key, [*_FUNCTION_KEYS, *_HOST_KEYS, "label", *_OVERRIDES]
        )
    fun = options["function"]
    named = fun.fn if isinstance(fun, HostObjective) else fun
    reference = getattr(named, "__name__", type(named).__name__) if callable(fun) else str(fun)
    bounds = (
        options.get("bounds") if "x0" in options else _required(dict(options), "bounds", options)
    )
    if isinstance(bounds, Mapping):
        bounds = {name: variable(f"bounds.{name}", given) for name, given in bounds.items()}
    elif dim is not None and bounds is not None:
        pairs = bounds if isinstance(bounds[0], Sequence) else [bounds]
        if len(pairs) not in (1, dim):
            raise ValueError(f"dim={dim} but {reference} has {len(pairs)} bounds: give 1 or {dim}.")
        bounds = list(pairs) * (dim // len(pairs))
    fun = fun if callable(fun) else load("function", reference, folder)
    for_host = {key: options[key] for key in _HOST_KEYS if key in options}
    metric, x0 = (options.get(key) for key in ("metric", "x0"))
    metric = load("metric", metric, folder) if isinstance(metric, str) else metric
    x0 = load("x0", x0, folder) if isinstance(x0, str) else x0
    if options.get("host") or for_host:
        fun, metric = _on_host(fun, for_host), metric and _on_host(metric, {})
    if "optimum" in options:
        checks.within("optimum", options["optimum"])
    name = options.get("name", reference.rpartition(":")[2])
    kinds = {key: options.get(key, False) for key in ("noisy", "has_aux", "maximize")}
    kinds |= {key: options.get(key) for key in ("scale", "objectives")}
    x0 = [x0] * dim if dim is not None and isinstance(x0, int | float) else x0
    return Problem(name, fun, bounds, options.get("optimum"), x0=x0, metric=metric, **kinds)


def _on_host(function: Callable[..., object], options: dict[str, Any]) -> HostObjective:
    return function if isinstance(function, HostObjective) else HostObjective(function, **options)


def variable(name: str, given: Any) -> Any:
    """Read `{real = [low, high], log = true}`, `{integer = [low, high]}` or `{choice = [...]}`."""
    if not isinstance(given, Mapping):
        return given
    rest = dict(given)
    log = rest.pop("log", False)
    if set(rest) == {"choice"} and not log:
        return Choice(rest["choice"])
    for key, kind in (("real", Real), ("integer", Integer)):
        if set(rest) == {key} and isinstance(rest[key], list | tuple) and len(rest[key]) == 2:
            return kind(rest[key][0], rest[key][1], log)
    raise ValueError(
        f"{name} is {given}: write {{real = [low, high]}} or {{integer = [low, high]}}, "
        "either with log = true, or {choice = [...]}."
    )


def _class(given: Any, folder: Path) -> Any:
    found = load("class", given, folder) if isinstance(given, str) else given
    if not issubclass(found if isinstance(found, type) else type(found), Algorithm):
        raise ValueError(f"class={given!r}: name a subclass of jaxgde.Algorithm.")
    return found


def _namesakes(found: list[Contender | Rival]) -> list[tuple[int, Contender]]:
    """List the contenders whose made-up label is not theirs alone, with their places."""
    totals = Counter(each.label for each in found)
    own = [(place, each) for place, each in enumerate(found) if isinstance(each, Contender)]
    return [(place, each) for place, each in own if each.unnamed and totals[each.label] > 1]


def _dims(value: Any) -> list[Any]:
    return [None] if value is None else _listed("dims", value)


def _listed(name: str, value: Any) -> list[Any]:
    values = checks.listed(
        name, value if isinstance(value, list | tuple | range) else [value], MAX_CELLS
    )
    if not values:
        raise ValueError(f"{name} is empty: give at least one.")
    return values


def _required(options: dict[str, Any], key: str, entry: Any) -> Any:
    if key not in options:
        raise ValueError(f"The entry {entry!r} has no {key!r}. Add it, or check its spelling.")
    return options.pop(key)


def _unique(kind: str, labels: list[str]) -> None:
    for label, count in Counter(labels).items():
        if count > 1:
            raise ValueError(
                f"The {kind} {label!r} appears {count} times. Give each its own label."
            )
