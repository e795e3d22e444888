import os
import signal
import sys
import threading
import time

import distributed
import jax
import pandas as pd
import pytest

from helpers import local_cluster
from jaxgde import Study
from jaxgde.study.running import cluster
from jaxgde.study.running.store import Store

MINE = """
import jax.numpy as jnp
import jaxgde
from helper_of_mine import bump
from jaxgde.operators import cross
from jaxgde.operators import mutate
from jaxgde.operators import repair
from jaxgde.operators import select

def loss(x):
    return jnp.sum(bump(x))

class Mine(jaxgde.Algorithm):
    pull: float = 0.5
    scheme: str = jaxgde.static(default="rand/1")

    def propose(self, state, rng):
        trials = cross("bin", state, rng, mutate(self.scheme, state, rng, self.pull), 0.9)
        return repair("clip", state, rng, trials), None

    def update(self, state, trials, fitness, notes):
        return select(state, trials, fitness)
"""


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_that_loses_a_worker_gives_the_runs_of_one_process(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "helper_of_mine.py").write_text("def bump(x):\n    return abs(x - 1)\n")
    monkeypatch.setattr(sys, "path", list(sys.path))
    # The workers start before the user's folder is on the path, so they cannot import from it.
    with (
        local_cluster(n_workers=2, threads_per_worker=1) as workers,
        distributed.Client(workers) as client,
    ):
        problem = {"function": "mine.py:loss", "bounds": [-3, 3], "dim": 4}
        study = Study(
            [{"class": "mine.py:Mine", "pull": [0.4, 0.6]}],
            [problem],
            150,
            generations=30,
            folder=tmp_path,
        )
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            for _ in range(12_000):
                for address, tasks in client.processing().items():
                    if tasks and (tmp_path / "shared" / "manifest.json").exists():
                        os.kill(pids[address], signal.SIGKILL)
                        return killed.append(address)
                time.sleep(0.01)

        killer = threading.Thread(target=kill_a_busy_worker, daemon=True)
        killer.start()
        shared = study.run(tmp_path / "shared", executor=client)
        killer.join()
    assert killed and shared.computed == 300 and shared.failures.empty
    pd.testing.assert_frame_equal(shared.frame, study.run().frame, check_exact=True)


def slurm(local, tasks, **more):
    return {"SLURM_LOCALID": str(local), "SLURM_STEP_TASKS_PER_NODE": tasks, **more}


@pytest.mark.parametrize(
    ("environment", "place", "expected"),
    [
        (slurm(3, "4(x2)", SLURM_GPUS_PER_TASK="1", CUDA_VISIBLE_DEVICES="3"), None, []),
        (slurm(3, "4(x2)", CUDA_VISIBLE_DEVICES="0"), None, [0]),
        (slurm(1, "2", CUDA_VISIBLE_DEVICES="0,1,2,3"), None, [1, 3]),
        (slurm(0, "2(x2),1", SLURM_NODEID="2", CUDA_VISIBLE_DEVICES="0,1"), None, []),
        ({}, (1, 2), [1]),
        ({"JAX_LOCAL_DEVICE_IDS": "2"}, (1, 2), None),
    ],
)
def test_a_process_takes_its_own_gpus(environment, place, expected):
    assert cluster.own_devices(environment, place) == expected


def test_a_folder_without_real_locks_is_not_shared(tmp_path, monkeypatch):
    store, mounts = Store(tmp_path), tmp_path / "mounts"
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    mounts.write_text(f"a / ext4 rw 0 0\nb {tmp_path} lustre rw,flock 0 0\n")
    cluster.check_locks(store, mounts)
    mounts.write_text(f"a / ext4 rw 0 0\nb {tmp_path} lustre rw,localflock 0 0\n")
    with pytest.raises(OSError, match="mounted with localflock"):
        cluster.check_locks(store, mounts)
    monkeypatch.setattr("fcntl.flock", lambda *_: None)
    with pytest.raises(OSError, match="grants one lock twice"):
        cluster.check_locks(store)
