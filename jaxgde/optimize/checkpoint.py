"""The state of unfinished runs, on disk."""

import contextlib
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxgde.core.search import Run, Search
from jaxgde.core.state import Budget
from jaxgde.optimize import extending
from jaxgde.optimize.identity import differences, settings
from jaxgde.output import files

FORMAT_VERSION = 2


class Checkpoint:
    """One `.npz` file with the settings of a search and every array of its runs."""

    def __init__(self, path: Any, search: Search, ready: Search, runs: int) -> None:
        self.path = _file(path)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._search = ready
        self.settings = {**settings(search, ready), "runs": runs}

    def save(self, stacked: Run) -> None:
        """Store the runs."""
        arrays = by_path(stacked)
        arrays["settings"] = json.dumps(self.settings)
        files.save_arrays(self.path, "checkpoint", FORMAT_VERSION, arrays)

    def restore(self, fresh: Run) -> Run:
        """Return the stored runs, or `fresh`, which has their structure, if there are none."""
        if not self.path.exists():
            return fresh
        remedy = "Use another checkpoint path, or delete this one to start again."
        try:
            arrays = files.load_arrays(self.path, "checkpoint", FORMAT_VERSION)
        except files.DamagedFileError as error:
            raise files.DamagedFileError(f"{error} {remedy}") from None
        stored = json.loads(arrays["settings"].item())
        older = "revision" in self.settings and "revision" not in stored
        if older:
            _rename_mutation(stored["algorithm"], self.settings["algorithm"])
        changes = differences(stored, self.settings)
        budget = {name: self.settings[name] for name in ("generations", "max_evals")}
        grows = bool(changes) and not differences(stored | budget, self.settings)
        if grows:
            before = Budget(
                **{k: arrays[f".state.budget.{k}"][0] for k in vars(fresh.state.budget)}
            )
            obstacle = extending.obstacle(self._search, before)
            changes = [*changes, obstacle] if obstacle else []
        if changes:
            raise ValueError(f"{self.path} holds another search: {'; '.join(changes)}. {remedy}")
        if older:  # the runs go on by today's rules, and what those add starts afresh
            arrays = by_path(fresh) | _migrated(arrays)
        if fresh.failures is not None:
            arrays.setdefault(".failures", np.asarray(fresh.failures))
        runs = jax.tree.map_with_path(
            lambda at, leaf: np.asarray(arrays[jax.tree_util.keystr(at)], leaf.dtype), fresh
        )
        return extending.extended(self._search, runs, fresh.state.budget) if grows else runs


def stored_dtype(path: Any) -> str | None:
    """Return the precision of a checkpoint, which goes on in it unless another is named."""
    with contextlib.suppress(OSError, ValueError):
        arrays = files.load_arrays(_file(path), "checkpoint", FORMAT_VERSION)
        return json.loads(arrays["settings"].item())["dtype"]
    return None


def by_path(runs: Run) -> dict[str, Any]:
    """Name each array of some runs by its place in the pytree."""
    return {jax.tree_util.keystr(at): leaf for at, leaf in jax.tree.leaves_with_path(runs)}


def _file(path: Any) -> Path:
    return Path(path, "checkpoint.npz") if Path(path).is_dir() else Path(path)


def _rename_mutation(stored: dict[str, Any], current: dict[str, Any]) -> None:
    """`MODE`'s default mutation had another name."""
    if (stored.get("mutation"), current.get("mutation")) == ("target-to-best/1", "blend"):
        stored["mutation"] = "blend"
    if "algorithm" in stored and "algorithm" in current:
        _rename_mutation(stored["algorithm"], current["algorithm"])


def _migrated(arrays: dict[str, Any]) -> dict[str, Any]:
    """In version 1, `auto` counted the budget of one kind of phase, then of four, and now five."""
    wide = arrays.pop(".state.memory.wide_spent", None)
    if wide is not None:
        arrays[".state.memory.spent"] = np.outer(wide, [0, 0, 1, 0])
    if (spent := arrays.get(".state.memory.spent")) is not None and spent.shape[1:] == (4,):
        arrays[".state.memory.spent"] = np.pad(spent, ((0, 0), (0, 1)))
    return arrays
