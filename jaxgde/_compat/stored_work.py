"""How earlier releases recognised and laid out the work that they stored, so that it resumes."""

import contextlib
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgde.core.objective import Request
from jaxgde.objectives.function import is_built_in
from jaxgde.objectives.host import HostObjective
from jaxgde.objectives.objective import Objective
from jaxgde.runtime.tracing.fingerprint import digest

#: The modules of a plan's own files have names that start so.
PLAN_MODULE_PREFIX = "_jaxgde_plan_"
# Where the arrays of a run were before version 3 of checkpoints, and where they are now.
_MOVED_ARRAYS = {
    ".best.value": ".record.best.value",
    ".best.violation": ".record.best.violation",
    ".seen": ".record.violations",
}
# Arrays that runs did not always have, and which can start afresh.
_ADDED_ARRAYS = (".failures", ".sloped", ".stretch", ".hits")
_MOST_DIGESTS = 16
#: The entry of `content` that work stored before 0.5 lacks. It also lacks a crawl's last part.
STRUCTURE, _LAST_PART = "structure of the variables", "other "
# These describe data to the last bit. They count only for work that was stored without `content`.
_SUPERSEDED = frozenset(
    "args bounds built_in constraints folds objective optimum source target x x0 y".split()  # noqa: SIM905
)

Settings = dict[str, Any]


def renamed(arrays: dict[str, Any]) -> dict[str, Any]:
    """Give the arrays of stored runs today's names."""
    return {_MOVED_ARRAYS.get(name, name): array for name, array in arrays.items()}


def unfinished_runs(arrays: dict[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """Return a study's unfinished runs in today's form. They did not note when they became feasible."""
    arrays = renamed(arrays)
    if ".sloped" in fresh:
        arrays.setdefault(".sloped", np.ones(len(arrays["run"]), bool))
    hits = arrays.get(".hits", np.zeros((len(arrays["run"]), 0), int))
    if ".hits" in fresh and fresh[".hits"].shape[1] == hits.shape[1] + 1:
        arrays[".hits"] = np.hstack(
            [hits, hits[:, :1] if hits.size else np.zeros((len(hits), 1), int)]
        )
    return arrays


def migrated_checkpoint(
    arrays: dict[str, Any], stored: dict[str, Any], current: dict[str, Any], fresh: dict[str, Any]
) -> dict[str, Any]:
    """Return a checkpoint's arrays in today's form, and bring its `stored` settings up to date."""
    arrays = renamed(arrays)
    if current["algorithm"]["class"] == "Binary" + stored["algorithm"]["class"]:
        stored["algorithm"]["class"] = current["algorithm"]["class"]  # only its operators differ
    if _is_earlier_auto(stored, current):
        return _under_new_rules(arrays, stored, current, fresh)
    if stored.get("revision") == current.get("revision"):
        return {name: fresh[name] for name in fresh if name.endswith(_ADDED_ARRAYS)} | arrays
    if stored.get("revision", 0) < current.get("revision", 0):
        stored["revision"] = current["revision"]
    _rename_mutation(stored["algorithm"], current["algorithm"])
    return fresh | arrays  # the runs go on by today's rules, and what those add starts afresh


def _is_earlier_auto(stored: Settings, current: Settings) -> bool:
    """Before 0.5, `Auto` had no list of phases, and was `CMAES` under noise."""
    before, now = stored["algorithm"], current["algorithm"]
    if "phases" in now:
        return "wide_share" in before and "phases" not in before
    earlier = STRUCTURE not in stored.get("content", {})
    return earlier and "noisy" in stored and (before["class"], now["class"]) == ("CMAES", "MAES")


def _under_new_rules(
    arrays: dict[str, Any], stored: Settings, current: Settings, fresh: dict[str, Any]
) -> dict[str, Any]:
    """Keep the runs' history, counts, members and best points, and begin the first search again."""
    before, now = stored["algorithm"], current["algorithm"]
    for part in ("sampling", "final"):  # whose classes, and so whose defaults, are others now
        if before.get(part, {}).get("final_size", 4) == 4:
            before.get(part, {}).pop("final_size", None)
        before.get(part, {}).pop("class", None)
    stored["algorithm"] = {k: v for k, v in before.items() if k[0] != "_"} | {"class": now["class"]}
    stored["revision"] = current.get("revision")
    dropped = ".state.memory", ".state.members", ".state.epoch"
    kept = fresh | {name: each for name, each in arrays.items() if not name.startswith(dropped)}
    step, size = kept[".state.step"], arrays[".state.fitness"].shape[1]
    count, live = arrays.get(".state.counted", step * size), arrays.get(".state.live", size)
    live = np.where(kept[".status"] == 0, np.minimum(live, fresh[".state.live"]), live)
    kept |= {".state.born": step, ".state.counted": count, ".state.live": live}
    if "phases" not in now:
        return kept
    # The log had the best value, "gaussian" and "size". "finder" and "phase" now come between.
    history = np.insert(kept[".history"], [1, 2], 0, axis=2)
    turn = {".state.memory.turn.first_step": step, ".state.memory.turn.first_nfev": count}
    return kept | turn | {".history": history}


def continued_algorithm(algorithm: Any, stored: dict[str, Any] | None) -> Any:
    """A checkpoint that `Auto` began without its searches for networks, binary variables or small
    budgets goes on so."""
    began = (stored or {}).get("algorithm", {})
    if not hasattr(algorithm, "_networks") or began.get("algorithm", {}).get("class") == "BinaryGA":
        return algorithm
    if began.get("class") == "NetworkES":  # which had one member fewer before 0.5
        return algorithm.replace(pop_size=algorithm.pop_size or began["pop_size"])
    if began.get("class") in ("Restarts", "CMAES", "MAES"):
        return algorithm.replace(_networks=False, _binary=False)
    if "wide_share" in began and not began.get("_binary"):
        return algorithm.replace(model=False, _binary=False)
    return algorithm


def _rename_mutation(stored: dict[str, Any], current: dict[str, Any]) -> None:
    """`MODE`'s default mutation had another name."""
    if (stored.get("mutation"), current.get("mutation")) == ("target-to-best/1", "blend"):
        stored["mutation"] = "blend"
    if "algorithm" in stored and "algorithm" in current:
        _rename_mutation(stored["algorithm"], current["algorithm"])


def in_common(settings: Settings) -> Settings:
    """Keep the settings that releases 0.4 and 0.5 both write."""
    return {k: v for k, v in _without_additions(settings).items() if k not in _SUPERSEDED}


def folder_settings(settings: Settings) -> list[Settings]:
    """Return a cell's settings, with the former ones, as 0.4 and 0.1 hashed them to name its folder."""
    plain = {name: value for name, value in settings.items() if name not in ("content", "built_in")}
    first = plain | {"objective": plain["objective"][0]} if plain.get("objective") else plain
    return [_without_additions(settings), first]


def _without_additions(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    added = STRUCTURE, _LAST_PART
    return {k: _without_additions(v) for k, v in node.items() if not k.startswith(added)}


def comparable(stored: Settings, current: Settings) -> tuple[Settings, Settings]:
    """Return both with only what the release that stored the first can be held to."""
    if "content" not in stored:
        return stored | {"content": {}}, _as_stored(stored, current) | {"content": {}}
    content = {
        k: v for k, v in current["content"].items() if k != STRUCTURE or k in stored["content"]
    }
    return {k: v for k, v in stored.items() if k not in _SUPERSEDED}, current | {"content": content}


def first_identity(
    given: Objective, ready: Objective, points: np.ndarray, describe: Callable[[Any], Any]
) -> Settings:
    """Describe an objective as release 0.1 did: by its source, and its values at some points."""
    digests = None
    if not given.on_host:
        value, violation = ready.measure(Request(points))[:2]
        violation = np.zeros_like(points[:, 0]) if violation is None else violation
        digests = _probe_digests(np.append(value, violation))
    return {
        "args": describe(jax.tree.leaves(given.function.args)),
        "objective": digests,
        "built_in": all(is_built_in(each.callable) for each in given.functions),
        "source": _source(given.function.callable, describe),
    }


def _probe_digests(values: np.ndarray) -> list[str]:
    """Hash rounded values, in every way in which another machine might have rounded them."""
    digits, slack = (9, 1e-13) if values.dtype == np.float64 else (3, 2e-6)
    written = [
        dict.fromkeys(f"{float(value) * factor:.{digits}e}" for factor in (1, 1 - slack, 1 + slack))
        for value in values
    ]
    ways = itertools.islice(itertools.product(*written), _MOST_DIGESTS)
    return [digest(" ".join(way).encode()) for way in ways]


def _as_stored(stored: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    """Return the current settings as that release would have written them where it stored these."""
    digests = current.get("objective")
    if not digests:
        return current
    if stored.get("objective") not in digests:
        return current | {"objective": digests[0]}
    # A built-in problem's data are computed, and differ in their last bits between processors.
    args = stored["args"] if current["built_in"] else current["args"]
    return current | {"objective": stored["objective"], "args": args}


def _source(fun: Any, describe: Callable[[Any], Any]) -> Any:
    """Describe a function's text, and the plain values that it closes over."""
    if isinstance(fun, HostObjective):
        return _source(fun.fn, describe)
    if isinstance(fun, functools.partial):
        return [_source(fun.func, describe), describe([fun.args, fun.keywords])]
    module = getattr(fun, "__module__", None) or ""
    if module.startswith("jaxgde."):
        return None
    code, held = describe(fun), []
    with contextlib.suppress(OSError, TypeError):
        from_plan = module.startswith(PLAN_MODULE_PREFIX)
        lines = inspect.findsource(fun)[0] if from_plan else inspect.getsourcelines(fun)[0]
        code = digest("".join(lines).encode())
    with contextlib.suppress(TypeError, ValueError):
        variables = inspect.getclosurevars(fun)
        values = [*variables.nonlocals.values(), *variables.globals.values(), fun.__defaults__]
        held = [v for v in values if isinstance(v, int | float | str | tuple | np.ndarray)]
    return [code, describe(held)]
