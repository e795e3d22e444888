import re
import signal
import socket
import time

import numpy as np
import pandas as pd
import pytest

from helpers import finish, python

PLAN = 'runs = 1500\ngenerations = 60\nalgorithms = ["de"]\nproblems = [{name = "rastrigin", dim = 8}]\n'


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    path = tmp_path_factory.mktemp("processes") / "plan.toml"
    path.write_text(PLAN)
    finish(start(path, path.parent))
    return path


def start(plan, out, *flags, **environment):
    # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
    listening = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    program = f"{listening}; from jaxgde.cli import main; main()"
    return python("-c", program, "study", plan, "--out", out, *flags, **environment)


def wait_for_a_new_block(process, out):
    def count():
        return len(list(out.glob("cells/*/*.npz")))

    before = count()
    while count() == before and process.poll() is None:
        time.sleep(0.005)
    assert process.poll() is None, process.communicate()[0]


@pytest.mark.slow
@pytest.mark.xdist_group("processes")
def test_a_study_survives_kills_and_stops_when_asked(plan, tmp_path):
    for sign in [signal.SIGINT, signal.SIGTERM] + [signal.SIGKILL] * 3:
        process = start(plan, tmp_path)
        wait_for_a_new_block(process, tmp_path)
        time.sleep(np.random.default_rng(process.pid).uniform(0, 0.05))
        process.send_signal(sign)
        assert "Traceback" not in finish(process, -sign if sign == signal.SIGKILL else 128 + sign)
    finish(start(plan, tmp_path))
    assert (tmp_path / "results.csv").read_bytes() == (plan.parent / "results.csv").read_bytes()


@pytest.mark.slow
@pytest.mark.xdist_group("processes")
def test_four_devices_give_the_same_runs(plan, tmp_path):
    finish(start(plan, tmp_path, "--runs", 7, JAX_NUM_CPU_DEVICES="4"))
    ours, one = (pd.read_csv(folder / "results.csv")["fun"] for folder in (tmp_path, plan.parent))
    np.testing.assert_allclose(ours, one[:7], rtol=1e-9)
    assert '"devices": 4' in (tmp_path / "manifest.json").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("sign", [None, signal.SIGKILL, signal.SIGTERM])
@pytest.mark.xdist_group("processes")
def test_two_distributed_processes_share_the_work_and_outlive_each_other(plan, tmp_path, sign):
    victim, code = sign and 0, 143 if sign == signal.SIGTERM else -signal.SIGKILL
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        flags = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2]
    processes = [start(plan, tmp_path, *flags, "--process-id", k) for k in range(2)]
    try:
        if victim is not None:
            # Each process starts at its own half of the runs, so this block is the victim's.
            while not list(tmp_path.glob("cells/*/00000000-*.npz")):
                assert processes[victim].poll() is None
                time.sleep(0.005)
            processes[victim].send_signal(sign)
        said = [finish(p, code if k == victim else 0) for k, p in enumerate(processes)]
    finally:
        for process in processes:
            process.kill()
    assert (tmp_path / "results.csv").read_bytes() == (plan.parent / "results.csv").read_bytes()
    counts = [int(count) for count in re.findall(r"Process \d computed (\d+) runs", "".join(said))]
    assert min(counts) >= 50 and (sum(counts) == 1500) == (victim is None)
    assert '"processes": 2' in (tmp_path / "manifest.json").read_text()
