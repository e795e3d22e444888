"""The state of unfinished runs, on disk."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxgde._compat import stored_work
from jaxgde.core.each import Each
from jaxgde.core.search import Run, Search
from jaxgde.core.state import Budget
from jaxgde.objectives.session import Journal
from jaxgde.output import files
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.runtime.driver import Driver
from jaxgde.storage import larger_budget
from jaxgde.storage.checksums import checksum
from jaxgde.storage.identity import differences, former_settings, settings
from jaxgde.storage.saver import Saver, journal_of

FORMAT_VERSION = 3
REMEDY = "Use another checkpoint path, or delete this one to start again."


class Checkpoint:
    """One `.npz` file with the settings of a search and every array of its runs."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        search: Search,
        ready: Search,
        runs: int,
        marks: list[Each],
    ) -> None:
        """With several problems, the search is one of them, and `marks` holds the rows of all."""
        self.path = file_of(path)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._given, self._search = search, ready
        self.settings = {**settings(search, ready), "runs": runs}
        if marks:
            self.settings["content"]["Each"] = {
                "always": {"values": jax.tree.map(checksum, jax.tree.leaves(marks))}
            }

    @contextlib.contextmanager
    def keeping(self, driver: Driver) -> Iterator[Callable[[Run], None]]:
        """Give a driver the stored runs, and yield a function that saves now and then.

        The evaluations of host code are saved too as they come, until the block ends.
        """
        journal = journal_of(driver.search)
        if self.path.exists():
            driver.restore(self._restored(driver.snapshot(), journal))
        with Saver(self._save, journal, driver) as saver:
            yield saver.offer

    def _save(self, runs: Run, journal: dict[str, np.ndarray]) -> None:
        arrays = by_path(runs) | journal | {"settings": json.dumps(self.settings)}
        files.save_arrays(self.path, "checkpoint", FORMAT_VERSION, arrays)

    def _restored(self, fresh: Run, journal: Journal | None) -> Run:
        """Return the stored runs, in the structure of `fresh`."""
        with with_remedy():
            arrays = files.load_arrays(self.path, "checkpoint", FORMAT_VERSION)
        with with_remedy(), files.reading(self.path):
            stored = json.loads(arrays["settings"].item())
            arrays = stored_work.migrated_checkpoint(arrays, stored, self.settings, by_path(fresh))
        former = {} if "content" in stored else former_settings(self._given, self._search)
        changes = differences(stored, current := self.settings | former)
        budget = {name: self.settings[name] for name in ("generations", "max_evals")}
        grows = bool(changes) and not differences(stored | budget, current)
        if changes and any(stored.get(name) != limit for name, limit in budget.items()):
            before = {k: arrays[f".state.budget.{k}"][0] for k in vars(fresh.state.budget)}
            if obstacle := larger_budget.obstacle(self._search, Budget(**before)):
                changes, grows = [*changes, obstacle], False
        if changes and not grows:
            raise ValueError(f"{self.path} holds another search: {'; '.join(changes)}. {REMEDY}")
        if journal is not None:
            journal.load(arrays)
        with with_remedy(), files.reading(self.path):
            runs = jax.tree.map_with_path(
                lambda at, leaf: np.asarray(arrays[jax.tree_util.keystr(at)], leaf.dtype), fresh
            )
        return larger_budget.extended(self._search, runs, fresh.state.budget) if grows else runs


@contextlib.contextmanager
def with_remedy() -> Iterator[None]:
    """Say what to do about a damaged checkpoint."""
    try:
        yield
    except files.DamagedFileError as error:
        raise files.DamagedFileError(f"{error} {REMEDY}") from None


def stored_dtype(path: str | os.PathLike[str]) -> str | None:
    """Return the precision of a checkpoint, which goes on in it unless another is named."""
    return (_stored_settings(path) or {}).get("dtype")


def continued(path: str | os.PathLike[str] | None, algorithm: Algorithm) -> Algorithm:
    """Return an algorithm in the form with which a checkpoint's runs began."""
    return stored_work.continued_algorithm(algorithm, _stored_settings(path) if path else None)


def stored_workers(path: str | os.PathLike[str]) -> int | None:
    """Return the workers for which a checkpoint's steps were sized. They keep that size."""

    def batches(node: object) -> Iterator[int]:
        if isinstance(node, dict):
            yield from [node["batch"]] if node.get("class") == "QuadraticES" else ()
            node = list(node.values())
        for each in node if isinstance(node, list) else ():
            yield from batches(each)

    return next(batches((_stored_settings(path) or {}).get("algorithm")), None)


def _stored_settings(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    with contextlib.suppress(OSError, ValueError, KeyError):
        arrays = files.load_arrays(file_of(path), "checkpoint", FORMAT_VERSION)
        return json.loads(arrays["settings"].item())
    return None


def by_path(runs: Run) -> dict[str, Any]:
    """Name each array of some runs by its place in the pytree."""
    return {jax.tree_util.keystr(at): leaf for at, leaf in jax.tree.leaves_with_path(runs)}


def file_of(path: str | os.PathLike[str]) -> Path:
    """Return the file of a checkpoint, which may be given by its folder."""
    return Path(path, "checkpoint.npz") if Path(path).is_dir() else Path(path)
