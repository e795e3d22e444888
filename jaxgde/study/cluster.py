"""Joining the processes of a job that spans hosts."""

import jax


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Learn this process's number and devices from `jax.distributed`, and then leave it.

    Without arguments, JAX detects SLURM, MPI or a TPU pod. Runs need no messages between
    processes, and staying connected would let one process's death end all the others.
    """
    # No process talks to another, so open no port for collectives.
    jax.config.update("jax_cpu_collectives_implementation", None)
    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise ValueError("Give --coordinator, --processes and --process-id together.")
    if coordinator is None:
        jax.distributed.initialize()
    elif not 0 <= (process_id or 0) < (processes or 0):
        raise ValueError(f"--process-id is {process_id}: use a number below {processes}.")
    else:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,
        )
    jax.local_devices()
    jax.distributed.shutdown()
