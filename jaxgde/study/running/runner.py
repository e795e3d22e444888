"""Computes the blocks of a study that no process has finished yet."""

import collections
import concurrent.futures
import contextlib
import itertools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import filelock
import jax

from jaxgde.runtime import devices
from jaxgde.study.running.jobs import Job, Part, Report, SearchJob, share_programs
from jaxgde.study.running.store import Store, warn

# Each block of a batch holds an open file for its lock.
_MOST_BLOCKS = 200


class Block(NamedTuple):
    """Runs of one cell that are claimed and stored together."""

    cell: dict[str, Any]
    job: Job
    runs: range


def compute(
    store: Store, cells: list[tuple[dict[str, Any], Job]], runs: int, report: Report
) -> int:
    """Compute what is missing, and return how many runs that was.

    A cell that raises gets an `error`, and the others go on. Processes share the work through file
    locks alone. Each starts at its own part of the list, skips blocks that another holds, and at
    the end waits for those or takes them over.
    """
    share_programs(job for cell, job in cells if cell["error"] is None)
    # In this order, no program drops out of the cache while cells still need it.
    blocks = itertools.chain(*by_programs(missing_blocks(store, cells, runs, report)))
    groups = list(grouped(list(blocks), jax.process_count()))
    first = len(groups) * jax.process_index() // jax.process_count()
    groups = groups[first:] + groups[:first]

    @devices.inheriting
    def warm_up(group: list[Block]) -> None:
        # An error will come again, and be recorded, when the group is computed.
        with contextlib.suppress(Exception), devices.precision(group[0].job.dtype):
            group[0].job.warm_up(missing_parts(store, group))

    computed, held_elsewhere = 0, []
    # Tracing is serial, so the next cell compiles while this one runs.
    with concurrent.futures.ThreadPoolExecutor(1) as compiler:
        for group, following in zip(groups, [*groups[1:], None], strict=False):
            with contextlib.ExitStack() as locks:
                claimed = []
                for block in group:
                    try:
                        locks.enter_context(_lock(store, block).acquire(blocking=False))
                        claimed.append(block)
                    except filelock.Timeout:
                        held_elsewhere.append(block)
                if following is not None and following[0].job is not group[0].job:
                    compiler.submit(warm_up, following)
                computed += _compute(store, claimed, report)
    for block in held_elsewhere:
        with _lock(store, block):
            computed += _compute(store, [block], report)
    return computed


def missing_blocks(
    store: Store, cells: list[tuple[dict[str, Any], Job]], runs: int, report: Report
) -> list[Block]:
    """Return the blocks that the store does not hold whole, and report the others as done."""
    blocks = []
    for cell, job in cells:
        if cell["error"] is None:
            store.discard_damaged(cell["id"])
            # A CEC study's 51 runs are one block, since a lone run would be compiled for anew.
            size = job.block_size * -(-runs // (job.block_size * _MOST_BLOCKS**2))
            starts = range(0, max(1, runs - size // 10), size)
            blocks += [
                Block(cell, job, range(*each)) for each in itertools.pairwise([*starts, runs])
            ]
    blocks = [block for block in blocks if missing_parts(store, [block])]
    if report is not None:
        report(len(cells) * runs - sum(len(block.runs) for block in blocks))
    return blocks


def record_failure(cell: dict[str, Any], error: BaseException) -> None:
    """Note in a cell why it failed."""
    cell["error"] = f"{type(error).__name__}: {error}"
    warn(f"{cell['algorithm']} on {cell['problem']} failed. {cell['error']}")


def by_programs(blocks: list[Block]) -> list[list[Block]]:
    """Gather the blocks whose objectives are apart and which share their steps' programs."""
    alike: dict[Hashable, list[Block]] = {}
    for block in blocks:
        with devices.precision(block.job.dtype):
            shared = isinstance(block.job, SearchJob) and block.job.sharing > 1 and block.job.steps
        alike.setdefault(shared or id(block), []).append(block)
    return list(alike.values())


def grouped(blocks: list[Block], processes: int) -> Iterator[list[Block]]:
    """Gather blocks that share a program, as many as fill the devices, and leave each process some."""
    families: dict[Hashable, list[Block]] = collections.defaultdict(list)
    for block in blocks:
        with devices.precision(block.job.dtype):
            families[block.job.family].append(block)
    for family in families.values():
        room = family[0].job.capacity(sum(len(block.runs) for block in family))
        share = -(-len(family) // processes)
        size = max(
            1, min(-(-room // max(len(block.runs) for block in family)), share, _MOST_BLOCKS)
        )
        yield from (family[first : first + size] for first in range(0, len(family), size))


def _lock(store: Store, block: Block) -> filelock.BaseFileLock:
    return store.lock(f"{block.cell['id']}-{block.runs.start}")


def missing_parts(store: Store, blocks: list[Block]) -> list[Part]:
    """Return the stretches of some blocks that the store does not hold."""
    return [
        Part(cell["id"], job, stretch)
        for cell, job, runs in blocks
        if cell["error"] is None
        for stretch in store.missing(cell["id"], runs)
    ]


def _compute(store: Store, blocks: list[Block], report: Report) -> int:
    parts = missing_parts(store, blocks)
    if not parts:
        return 0
    try:
        with devices.precision(parts[0].job.dtype):
            results = parts[0].job.compute(parts, store, report)
    except Exception as error:
        if isinstance(error, OSError) and str(store.folder) in str(error):
            raise
        if len({part.cell for part in parts}) > 1:  # find out which cell it was
            return sum(_compute(store, [block], report) for block in blocks)
        record_failure(next(b.cell for b in blocks if b.cell["id"] == parts[0].cell), error)
        return 0
    for part, arrays in zip(parts, results, strict=True):
        store.save(part.cell, part.runs, arrays)
    return sum(len(part.runs) for part in parts)
