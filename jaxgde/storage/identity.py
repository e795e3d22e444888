"""What a search is, as JSON, so that stored work is never continued under other settings."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxgde._compat import stored_work
from jaxgde.core.search import Search
from jaxgde.core.space import Space
from jaxgde.core.space.layout import Layout, is_numeric
from jaxgde.core.space.variables import Options
from jaxgde.core.tree import Node
from jaxgde.objectives.drawn_starts import DrawnStarts
from jaxgde.objectives.objective import Objective
from jaxgde.runtime.tracing.fingerprint import digest, own_code
from jaxgde.storage import descriptions
from jaxgde.storage.checksums import checksum

__all__ = ["cell_settings", "describe", "differences", "digest", "former_settings", "settings"]

_PROBES = 8
_LONGEST_LINE = 300


def describe(value: Any) -> Any:
    """Describe an algorithm, a setting or some data in plain JSON values."""
    if isinstance(value, Node):
        fields = dataclasses.fields(value)  # type: ignore[arg-type]
        described = {field.name: describe(getattr(value, field.name)) for field in fields}
        return {"class": type(value).__name__, **described}
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "__array__"):
        keyed = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
            value.dtype, jax.dtypes.prng_key
        )
        array = np.asarray(jax.random.key_data(value) if keyed else value)
        if array.dtype.kind not in "biuf":
            return digest(str(array.tolist()).encode())
        return array.tolist() if array.size <= 2 else f"{array.shape} {digest(array.tobytes())}"
    return getattr(value, "__qualname__", type(value).__qualname__)


def settings(search: Search[Objective], ready: Search[Objective]) -> dict[str, Any]:
    """Describe everything that decides a search's results. `ready` is the search, traced.

    Traceable functions are evaluated at a few fixed points for this. Host code is not called.
    """
    space, objective = search.space, search.objective
    dim, budget = space.dim, search.budget
    data: dict[str, Any] = {
        "bounds": [space.floor[:dim], space.ceiling[:dim]],
        "x0": None if search.x0 is None else search.x0[:, :dim],
        "target": search.target,
        "constraints": [[each.lower, each.upper] for each in objective.constraints],
    }
    if space.outer is not None and not space.outer.whole:
        data["scale"] = space.scale
    if search.known is not None:
        rows, measured = search.known.rows, search.known.measured
        data["known"] = [rows[:, :dim], *jax.tree.leaves(measured)]
    described = describe(
        {
            "algorithm": search.algorithm,
            "integer": None if space.integer is None else space.integer[:dim],
            "dtype": space.lower.dtype.name,
            "generations": budget.generations,
            "max_evals": min(int(budget.evaluations), 2**31 - 2),
            "seed": search.seed,
            "init": search.start,
            "tol": search.tol,
            "maximize": (np.asarray(search.ranking.sign) < 0).tolist(),
            "noise": objective.noise,
            **data,
        }
    )
    points = _probe_points(space)
    values = [None if f.on_host else f.values(points) for f in ready.objective.functions]
    names = ["objective", *(f"constraint {k + 1}" for k in range(len(objective.constraints)))]
    parts = zip(names, objective.functions, ready.objective.functions, values, strict=True)
    contents = {name: descriptions.of_function(f, g, at) for name, f, g, at in parts}
    contents |= {name: {"always": {"values": jax.tree.map(checksum, data[name])}} for name in data}
    contents["algorithm"] = algorithm_content(search.algorithm)
    contents[stored_work.STRUCTURE] = _structure(space.layout, objective.on_host)
    if variables := _variables(space.layout):
        contents["variables"] = descriptions.of_code(variables)
    if objective.noisy:
        described["noisy"], contents["noisy"] = True, {"always": {"keys": "fresh"}}
    if isinstance(search.starts, DrawnStarts) and isinstance(ready.starts, DrawnStarts):
        assert ready.starts.trace is not None
        contents["x0's function"] = descriptions.of_traced(
            ready.starts.trace, search.starts.function
        )
    if search.trails:
        contents["metric"] = {"always": {"recorded": "yes"}}
    if search.remembers:
        contents["remember"] = {"always": {"kept": "yes"}}
    if search.diversity:
        contents["diversity"] = {"always": {"recorded": "yes"}}
    described |= search.ranking.description | revised(search.algorithm, ready.ranking, space)
    return described | {"content": contents}


def cell_settings(
    search: Search[Objective],
    ready: Search[Objective],
    optimum: float | None,
    metric: Objective | None,
) -> dict[str, Any]:
    """Like `settings`, for a study, which keeps errors from an optimum, and a traced metric's values."""
    described = settings(search, ready)
    if search.metric is not None and metric is not None:
        given, function = search.metric.function, metric.function
        values = None if function.on_host else function.values(_probe_points(search.space))
        described["content"]["metric"] = descriptions.of_function(given, function, values)
    content = None if optimum is None else checksum(float(optimum))
    described["content"]["optimum"] = {"always": {"value": content}}
    return described | {"optimum": describe(optimum)}


def former_settings(search: Search[Objective], ready: Search[Objective]) -> dict[str, Any]:
    """Return the further settings by which release 0.1 knew a search. Only its stores need them."""
    points = _probe_points(search.space)
    return stored_work.first_identity(search.objective, ready.objective, points, describe)


def _probe_points(space: Space) -> np.ndarray:
    whole = space.outer is not None and space.outer.whole
    limits = (space.floor, space.ceiling) if whole else (space.lower, space.upper)
    lower, upper = (np.asarray(each)[: space.dim] for each in limits)
    unit = np.random.RandomState(0).uniform(size=(_PROBES, space.dim))
    return (lower + unit * (upper - lower)).astype(lower.dtype)


def _structure(layout: Layout, on_host: bool) -> descriptions.Description:
    """Describe which leaves of a point vary, under which names.

    A trace holds what the point's own classes and static fields do. Host code has none, so they are
    crawled.
    """
    point = layout.plain.unravel(np.zeros(layout.dim, np.float32))
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(point)]
    described = descriptions.of_code(point) if on_host else {"always": {}}
    described["always"]["names"] = digest(repr(names).encode())
    described["always"]["shapes"] = digest(repr([layout.shapes, layout.ties]).encode())
    return described


def _variables(layout: Layout) -> list[object]:
    """List what turns coordinates into values, and the leaves that a host function also gets."""
    fixed = [each.value for each in layout.others]
    if not layout.codings and not any(map(is_numeric, fixed)):
        return []
    codings = [
        [option.value for option in c.options] if isinstance(c, Options) else repr(c)
        for c in layout.codings
    ]
    return [codings, fixed]


def revised(*parts: object) -> dict[str, int]:
    """Count the changes since release 0.1 to the way a search goes, if there are any."""

    def count(node: object) -> int:
        fields = dataclasses.fields(node) if isinstance(node, Node) else ()  # type: ignore[arg-type]
        inner = node if isinstance(node, tuple) else [getattr(node, each.name) for each in fields]
        return getattr(node, "revision", 0) + sum(map(count, inner))

    total = sum(map(count, parts))
    return {"revision": total} if total else {}


def algorithm_content(algorithm: object) -> descriptions.Description:
    """Describe the user's own code in an algorithm. Its fields are described elsewhere."""
    found = own_code(algorithm)
    return descriptions.of_code(*found) if found else {}


def differences(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    """List the stored settings that are different now. Settings that are new do not count.

    For work that release 0.1 stored, `current` must include the `former_settings`.
    """
    stored, current = stored_work.comparable(stored, current)
    lines = _changed({k: v for k, v in stored.items() if k != "content"}, current, "")
    for name in stored["content"] | current["content"]:
        before, now = (each["content"].get(name, {}) for each in (stored, current))
        if bool(before) != bool(now):
            lines.append(f"{name} was changed")
        elif parts := descriptions.changes(before, now):
            lines.append(f"{name} was changed in its {' and '.join(parts)}")
    return lines


def _changed(stored: Any, current: Any, name: str) -> list[str]:
    if isinstance(stored, dict) and isinstance(current, dict):
        prefix = f"{name}." if name else ""
        return [line for k in stored for line in _changed(stored[k], current.get(k), prefix + k)]
    if stored == current:
        return []
    line = f"{name} was {stored} and is now {current}"
    return [line if len(line) <= _LONGEST_LINE else f"{name} was changed"]
