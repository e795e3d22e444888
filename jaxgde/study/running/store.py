"""A study's folder: a manifest, and finished blocks of runs under a hash of their settings."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from filelock import BaseFileLock, FileLock

from jaxgde.output import files
from jaxgde.runtime.tracing.fingerprint import digest
from jaxgde.storage.identity import differences
from jaxgde.study.running import older_cells

FORMAT_VERSION = 1
#: The seconds that each run spent stepping. They differ from run to run, and so load only by name.
ELAPSED = "elapsed"
#: With constraints, the evaluations after which a run was feasible: 0 for never, and -1 if unknown.
FEASIBLE = "feasible_from"
_SETTINGS: files.Outline = {
    "algorithm?": dict,
    "dtype?": str,
    "seed?": ([int], int),
    "generations?": (float, None),
    "max_evals?": (float, None),
}
_IMPORTED: files.Outline = {
    "source?": str,
    "error?": [(float, None)],
    "nfev?": [int],
    "mean?": float,
    "rounding?": ([float], float),
    "recorded?": str,
    "printing?": {"digits": int, "decimals": (int, None), "offset": float},
}
_CELL: files.Outline = {
    "algorithm": str,
    "problem": str,
    "dim": int,
    "optimum": (float, None),
    "id": (str, None),
    "error": (str, None),
    "settings": (_SETTINGS, None),
    "objectives?": list,
    "metric?": str,
    "gradient_cost?": int,
    "grid?": {"name": str, "values": dict},
    "benchmark?": {"suite": str, "number": int, "instance": int, "floor": (float, None)},
    "imported?": _IMPORTED,
}
_MANIFEST: files.Outline = {
    "plan": {"runs": int, "target?": (float, None)},
    "environment": dict,
    "cells": [_CELL],
    "earlier?": [_CELL],
    "tables": {"*": {"*": list}},
}


class StudyWarning(UserWarning):
    """Stored work was set aside or found damaged, a cell failed, or its runs are copies."""


class Store:
    """Reads and writes one folder. Any number of processes may do so at once."""

    def __init__(self, folder: Any) -> None:
        self.folder = Path(folder)
        self.manifest_path = self.folder / "manifest.json"

    def manifest(self) -> dict[str, Any]:
        """Read the manifest."""
        if not self.manifest_path.is_file():
            raise ValueError(f"{self.folder} holds no study: it has no manifest.json.")
        try:
            return _read_manifest(self.manifest_path)
        except files.DamagedFileError as error:
            raise files.DamagedFileError(
                f"{error} Run the study again to rewrite it; its finished runs are kept."
            ) from None

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        """Write the manifest."""
        files.save_json(self.manifest_path, "study", FORMAT_VERSION, manifest)

    def save_fronts(self, fronts: dict[tuple[str, int], np.ndarray]) -> None:
        """Store the known Pareto fronts of a plan's problems, by their labels and dimensions."""
        arrays = {digest(repr(labels).encode()): front for labels, front in fronts.items()}
        if arrays or (self.folder / "fronts.npz").exists():
            files.save_arrays(self.folder / "fronts.npz", "fronts", FORMAT_VERSION, arrays)

    def known_front(self, labels: tuple[str, int]) -> np.ndarray | None:
        """Return one of those, if there is one."""
        path = self.folder / "fronts.npz"
        arrays = files.load_arrays(path, "fronts", FORMAT_VERSION) if path.exists() else {}
        return arrays.get(digest(repr(labels).encode()))

    def save_imported(self, recorded: dict[str, np.ndarray]) -> None:
        """Store other programs' errors at the recording points, each array under its digest."""
        for name, errors in recorded.items():
            (self.folder / "imported").mkdir(exist_ok=True)
            path = self.folder / "imported" / f"{name}.npz"
            files.save_arrays(path, "imported", FORMAT_VERSION, {"recorded": errors})

    def imported(self, name: str) -> np.ndarray:
        """Return one of those."""
        path = self.folder / "imported" / f"{name}.npz"
        try:
            return files.load_arrays(path, "imported", FORMAT_VERSION)["recorded"]
        except (files.DamagedFileError, FileNotFoundError, KeyError):
            raise files.DamagedFileError(
                f"{path} is missing or damaged. Run the study again to rewrite it; its finished "
                "runs are kept."
            ) from None

    def previous_manifest(self) -> dict[str, Any]:
        """Return the manifest of the last plan run here, creating the folder if it is new."""
        (self.folder / "cells").mkdir(parents=True, exist_ok=True)
        try:
            return _read_manifest(self.manifest_path) if self.manifest_path.exists() else {}
        except files.DamagedFileError as error:
            warn(f"{error} It is rewritten, and finished runs are kept.")
            return {}

    def has_runs(self, cell: str, start: int = 0) -> bool:
        """Tell whether a cell has finished runs from a number on."""
        return any(held.stop > start for _, held in self._files(cell))

    def lock(self, name: str) -> BaseFileLock:
        """Return a lock that the system releases when its holder dies."""
        (self.folder / "locks").mkdir(exist_ok=True)
        return FileLock(self.folder / "locks" / name)

    def save(self, cell: str, runs: range, arrays: dict[str, Any]) -> None:
        """Store a finished block, and forget how far its runs had come."""
        self._write(self.folder / "cells" / cell, "runs", runs, arrays)
        for path, held in self._files(f"{cell}/unfinished"):
            if not any(self.missing(cell, held)):
                path.unlink(missing_ok=True)

    def save_unfinished(self, cell: str, runs: range, arrays: dict[str, Any]) -> None:
        """Store the state of runs that are under way."""
        self._write(self.folder / "cells" / cell / "unfinished", "unfinished-runs", runs, arrays)

    def unfinished(self, cell: str, runs: range) -> list[dict[str, np.ndarray]]:
        """Return the stored states that hold any of these runs. A damaged one only costs time."""
        found = []
        for path, held in self._files(f"{cell}/unfinished"):
            if held.start < runs.stop and runs.start < held.stop:
                with contextlib.suppress(files.DamagedFileError, FileNotFoundError):
                    found.append(files.load_arrays(path, "unfinished-runs", FORMAT_VERSION))
        return found

    def discard_damaged(self, cell: str) -> None:
        """Set aside blocks that cannot be read, so that they are computed again."""
        for path, _ in self._files(cell):
            try:
                files.load_arrays(path, "runs", FORMAT_VERSION)
            except files.DamagedFileError:
                warn(f"{path} is damaged. It is set aside, and its runs are computed again.")
                if path.exists():
                    path.replace(path.with_suffix(".damaged"))

    def missing(self, cell: str, runs: range) -> Iterator[range]:
        """Yield the stretches of `runs` that no block holds."""
        start = runs.start
        for _, held in self._files(cell):
            if start < min(held.start, runs.stop):
                yield range(start, min(held.start, runs.stop))
            start = max(start, held.stop)
        if start < runs.stop:
            yield range(start, runs.stop)

    def load(
        self, cell: str, runs: int, only: Any = None, gradient_cost: int = 1
    ) -> dict[str, np.ndarray]:
        """Return the arrays, or `only` some, of a cell's finished runs below `runs`."""
        blocks = []
        for path, held in self._files(cell):
            if held.start < runs:
                try:
                    block = files.load_arrays(path, "runs", FORMAT_VERSION)
                except files.DamagedFileError as error:
                    raise files.DamagedFileError(
                        f"{error} Run the study again to compute those runs; the others are kept."
                    ) from None
                block = older_cells.recounted(block, gradient_cost)
                block.setdefault(ELAPSED, np.full(len(held), np.nan))
                names = set(block) - {ELAPSED} if only is None else only
                blocks.append({k: v for k, v in block.items() if k in names})
        return join_blocks(blocks, runs)

    def _write(self, folder: Path, kind: str, runs: range, arrays: dict[str, Any]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"{runs.start:08d}-{runs.stop:08d}.npz"
        files.save_arrays(path, kind, FORMAT_VERSION, {**arrays, "run": np.array(runs)})

    def _files(self, cell: str | None) -> list[tuple[Path, range]]:
        paths = sorted((self.folder / "cells" / cell).glob("*.npz")) if cell else []
        matches = [(path, re.fullmatch(r"(\d+)-(\d+)", path.stem)) for path in paths]
        return [(path, range(int(found[1]), int(found[2]))) for path, found in matches if found]


def _read_manifest(path: Path) -> dict[str, Any]:
    manifest = files.load_json(path, "study", FORMAT_VERSION, _MANIFEST)
    with files.reading(path):
        if not manifest["cells"]:
            raise ValueError("it has no cells")
        for cell in manifest["cells"] + manifest.get("earlier", []):
            if "mean" in (given := cell.get("imported", {})):
                files.check_outline(given, {"std": float, "runs": int}, "imported")
            if cell["id"]:
                files.check_outline(cell, {"settings": dict}, f"cell {cell['id']}")
            if "content" in (cell["settings"] or {}):  # a comparison reads every part
                differences(cell["settings"], cell["settings"])
        manifest["cells"] = [older_cells.terms(c["settings"] or {}) | c for c in manifest["cells"]]
    return manifest


def join_blocks(blocks: list[dict[str, np.ndarray]], runs: int) -> dict[str, np.ndarray]:
    """Join blocks in the order of their runs, each run once."""
    if not blocks:
        return {}
    numbers, first = np.unique(np.concatenate([b["run"] for b in blocks]), return_index=True)
    rows = first[numbers < runs]
    if any(FEASIBLE in block for block in blocks):
        blocks = [{FEASIBLE: np.full(len(block["run"]), -1)} | block for block in blocks]
    shared = [name for name in blocks[0] if all(name in block for block in blocks)]
    return {name: np.concatenate([block[name] for block in blocks])[rows] for name in shared}


def warn(message: str) -> None:
    """Tell the user about stored work."""
    warnings.warn(message, StudyWarning, stacklevel=3)
