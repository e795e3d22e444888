"""Computes the blocks of a study that no process has finished yet."""

import concurrent.futures
import contextlib
from typing import Any, NamedTuple

import filelock
import jax
import numpy as np

from jaxgde.core import devices
from jaxgde.study.cells import Job, Report
from jaxgde.study.store import Store, warn


class _Block(NamedTuple):
    cell: dict[str, Any]
    job: Job
    runs: range


def compute(
    store: Store,
    cells: list[tuple[dict[str, Any], Job]],
    runs: int,
    dtype: np.dtype,
    report: Report,
) -> None:
    """Compute what is missing. A cell that raises gets an `error`, and the others go on.

    Processes share the work through file locks alone. Each starts at its own part of the list,
    skips blocks that another holds, and at the end waits for those or takes them over.
    """
    blocks = []
    for cell, job in cells:
        if cell["error"] is None:
            store.discard_damaged(cell["id"])
            size = job.block_size(runs)
            blocks += [
                _Block(cell, job, range(i, min(i + size, runs))) for i in range(0, runs, size)
            ]
    blocks = [block for block in blocks if any(store.missing(block.cell["id"], block.runs))]
    if report is not None:
        report(len(cells) * runs - sum(len(block.runs) for block in blocks))
    first = len(blocks) * jax.process_index() // jax.process_count()
    blocks = blocks[first:] + blocks[:first]

    def warm_up(block: _Block) -> None:
        # An error will come again, and be recorded, when the block is computed.
        with devices.precision(dtype), contextlib.suppress(Exception):
            block.job.warm_up(next(store.missing(block.cell["id"], block.runs)))

    held_elsewhere = []
    # Compiling is mostly serial, so the next cell compiles while this one runs.
    with concurrent.futures.ThreadPoolExecutor(1) as compiler:
        ahead: concurrent.futures.Future[None] | None = None
        for block, following in zip(blocks, [*blocks[1:], None], strict=False):
            ready, ahead = ahead, None
            if following is not None and following.job is not block.job:
                if ready is None:
                    warm_up(block)
                ahead = compiler.submit(warm_up, following)
            if ready is not None:
                ready.result()
            try:
                _compute_block(store, block, report, wait=False)
            except filelock.Timeout:
                held_elsewhere.append(block)
    for block in held_elsewhere:
        _compute_block(store, block, report, wait=True)


def record_failure(cell: dict[str, Any], error: Exception) -> None:
    """Note in a cell why it failed."""
    cell["error"] = f"{type(error).__name__}: {error}"
    warn(f"{cell['algorithm']} on {cell['problem']} failed. {cell['error']}")


def _compute_block(store: Store, block: _Block, report: Report, wait: bool) -> None:
    cell, job, runs = block
    if cell["error"] is not None:
        return
    with store.lock(f"{cell['id']}-{runs.start}").acquire(blocking=wait):
        for stretch in list(store.missing(cell["id"], runs)):
            try:
                arrays = job.compute(stretch, report)
            except Exception as error:
                record_failure(cell, error)
                return
            store.save(cell["id"], stretch, arrays)
