"""Processes of a job that spans hosts, which share a study's folder."""

import contextlib
import os
import re
import uuid
from collections.abc import Mapping
from pathlib import Path

import filelock
import jax

from jaxgde.study.running.store import Store, warn

# With these options, Lustre and NFS grant a lock without asking the other hosts.
_LOCAL_LOCKS = {"localflock", "noflock", "nolock", "local_lock=all", "local_lock=flock"}


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Learn this process's number and devices from `jax.distributed`, and then leave it.

    Without arguments, JAX detects SLURM, MPI or a TPU pod. Runs need no messages between
    processes, and staying connected would let one process's death end all the others.
    """
    # No process talks to another, so open no port for collectives.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # That service would catch SIGTERM, and keep the process alive past the scheduler's warning.
    jax.config.update("jax_enable_preemption_service", False)
    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise ValueError("Give --coordinator, --processes and --process-id together.")
    if coordinator is None:
        jax.distributed.initialize(local_device_ids=own_devices(os.environ))
    elif not 0 <= (process_id or 0) < (processes or 0):
        raise ValueError(f"--process-id is {process_id}: use a number below {processes}.")
    else:
        one_host = coordinator.startswith(("127.", "localhost:", "[::1]"))
        place = (process_id or 0, processes or 1) if one_host else None
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            own_devices(os.environ, place),
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,
        )
    jax.local_devices()
    jax.distributed.shutdown()


def own_devices(
    environment: Mapping[str, str], place: tuple[int, int] | None = None
) -> list[int] | None:
    """Return which of the GPUs that it sees a process should use: [] for all, None to ask JAX.

    `place` is its rank on its host and the number of processes there. JAX takes the GPU with the
    number of that rank, which does not exist where the scheduler shows each task only its own.
    """
    place = place or _place(environment)
    if place is None or environment.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    (rank, sharing), listed = place, environment.get("CUDA_VISIBLE_DEVICES")
    listed = listed or environment.get("ROCR_VISIBLE_DEVICES")
    if sharing == 1 or environment.get("SLURM_GPUS_PER_TASK"):
        return []
    if not listed:
        return [rank]
    count = len(listed.split(","))
    return list(range(rank % count, count, sharing))


def _place(environment: Mapping[str, str]) -> tuple[int, int] | None:
    if "OMPI_COMM_WORLD_LOCAL_RANK" in environment:
        rank, size = (environment[f"OMPI_COMM_WORLD_LOCAL_{each}"] for each in ("RANK", "SIZE"))
        return int(rank), int(size)
    # "2(x3),1" is two tasks on each of three nodes, and one on a fourth.
    counts = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))
    if not counts:
        return None
    by_node = [int(count) for count, repeats in counts for _ in range(int(repeats or 1))]
    return int(environment["SLURM_LOCALID"]), by_node[int(environment.get("SLURM_NODEID", 0))]


def check_locks(store: Store, mounts: Path = Path("/proc/self/mounts")) -> None:
    """Refuse to share a folder whose locks would not keep the processes apart."""
    fault = _lock_fault(store)
    if jax.process_count() == 1:
        if fault:
            warn(f"{store.folder}: {fault}. Let only one process work in it at a time.")
    elif fault := fault or _mount_fault(store.folder, mounts):
        raise OSError(
            f"{store.folder} cannot be shared by {jax.process_count()} processes: {fault}. Use a "
            "folder with working flock, or a Dask cluster (--scheduler), which needs none."
        )


def _lock_fault(store: Store) -> str | None:
    name = f"probe-{uuid.uuid4().hex}"
    try:
        with store.lock(name) as held, store.lock(name).acquire(blocking=False):
            return "its file system grants one lock twice"
    except filelock.Timeout:
        # Such a lock outlives a holder that is killed.
        return "its file system has no flock" if isinstance(held, filelock.SoftFileLock) else None
    except NotImplementedError:
        return "its file system has no flock"
    finally:
        (store.folder / "locks" / name).unlink(missing_ok=True)


def _mount_fault(folder: Path, mounts: Path) -> str | None:
    options: dict[Path, set[str]] = {}
    with contextlib.suppress(OSError):
        rows = map(str.split, mounts.read_text().splitlines())
        options = {Path(row[1].replace("\\040", " ")): set(row[3].split(",")) for row in rows}
    above = [folder.resolve(), *folder.resolve().parents]
    found = next((options[each] for each in above if each in options), set()) & _LOCAL_LOCKS
    return (
        f"it is mounted with {min(found)}, so other hosts do not see its locks" if found else None
    )
