"""Each case has a process of its own, which is killed if it hangs."""

import os
import subprocess
import sys

import pytest

START = """
import os, sys
if sys.argv[1] == "one core":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, jax.numpy as jnp, numpy as np, jaxgde
from jax.scipy.linalg import cho_solve

before = dict(jax.config.values)
t = np.linspace(0, 4, 40)
y = np.sin(2 * t) + 0.1 * np.random.RandomState(0).normal(size=40)
BOX, DE = [(-2, 2), (-2, 2), (-3, 0)], jaxgde.DE(pop_size=60)

def kernel(x, xp=jnp):
    scale, length, noise = xp.exp(x)
    return scale**2 * xp.exp(-0.5 * ((t[:, None] - t) / length) ** 2) + noise**2 * np.eye(40)

def likelihood(x):
    root = jnp.linalg.cholesky(kernel(x))
    return 0.5 * y @ cho_solve((root, True), y) + jnp.log(jnp.diag(root)).sum()

def by_numpy(x):
    return 0.5 * y @ np.linalg.solve(kernel(x, np), y) + 0.5 * np.linalg.slogdet(kernel(x, np))[1]
"""
GAUSSIAN_PROCESS = """
from scipy import optimize
best = optimize.minimize(by_numpy, [0, 0, -2], bounds=BOX).fun
result = jaxgde.minimize(likelihood, BOX, DE, runs=8, generations=30, polish=True, dtype="float64")
np.testing.assert_allclose(result.fun, best, atol=1e-4)
study = jaxgde.Study([DE], [jaxgde.Problem("gp", likelihood, BOX)], 8, generations=60, dtype="float64")
np.testing.assert_allclose(study.run().frame["fun"], best, atol=1e-2)
"""
LIBRARIES = """
def mixed(x):
    # Independent batches, which XLA may start on several threads at once, within a loop.
    many = kernel(x)[None] + jnp.arange(1.0, 9)[:, None, None] * np.eye(40)
    inner = jax.lax.map(lambda each: jnp.linalg.eigvalsh(each).max(), many.reshape(2, 4, 40, 40))
    spectrum = jnp.abs(jnp.fft.fft2(jnp.tile(many[0], (3, 3)))).mean()
    return inner.sum() + jnp.linalg.solve(many, many[::-1]).sum() + spectrum + jnp.linalg.svd(many[0])[1][0]

def same(x):
    many = kernel(x, np)[None] + np.arange(1.0, 9)[:, None, None] * np.eye(40)
    inner = np.linalg.eigvalsh(many).reshape(2, -1).max(axis=1)
    spectrum = np.abs(np.fft.fft2(np.tile(many[0], (3, 3)))).mean()
    return inner.sum() + np.linalg.solve(many, many[::-1]).sum() + spectrum + np.linalg.svd(many[0])[1][0]

def called(x):
    return jax.pure_callback(lambda x: np.float32(by_numpy(np.asarray(x))), x[0], x, vmap_method="sequential")

for fun, plain, runs in [(mixed, same, 4), (mixed, same, 1), (called, by_numpy, 4)]:
    result = jaxgde.minimize(fun, BOX, DE, runs=runs, generations=3)
    np.testing.assert_allclose(result.fun, [plain(x.astype(float)) for x in result.x], rtol=1e-2)
"""
ELSEWHERE = """
import threading
from jaxgde.core.schedule import Stage
solved = jax.jit(lambda seed: jaxgde.solve(likelihood, BOX, DE, runs=4, seed=seed, generations=20).fun)
found = [solved(0)]
threads = [threading.Thread(target=lambda: found.append(np.array(solved(0)))) for _ in range(4)]
[each.start() for each in threads], [each.join() for each in threads]
assert np.ptp(found, axis=0).max() == 0 and len(found) == 5

class Undecided(jaxgde.LSHADE):
    # A restart is due on the arrays of the smaller stage, and never on the whole ones.
    def loop_schedule(self):
        due, stages = lambda s: jnp.asarray(len(s.fitness) < 48), [Stage(48, self), Stage(16, self)]
        return jaxgde.Schedule(shrinks=True, restart_due=due, stages=lambda: stages)

assert jaxgde.minimize(jnp.sum, BOX, Undecided(pop_size=48), max_evals=600).nfev > 590

x = np.random.RandomState(0).uniform(size=(120, 4))
trained = jaxgde.fuzzy.train(x, np.sin(3 * x).sum(axis=1), rules=3, runs=4, generations=10)
assert (trained.history[:, -1] < 0.1).all()
"""
CASES = {"gaussian process": GAUSSIAN_PROCESS, "libraries": LIBRARIES, "elsewhere": ELSEWHERE}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "cores"), [*((case, "every core") for case in CASES), ("libraries", "one core")]
)
def test_it_ends_with_the_right_answer_and_changes_no_setting(case, cores):
    if cores == "one core" and not hasattr(os, "sched_setaffinity"):
        pytest.skip("this system cannot confine a process to one core")
    program = f"{START}{CASES[case]}\nassert {{k: jax.config.values[k] for k in before}} == before"
    done = subprocess.run([sys.executable, "-c", program, cores], capture_output=True, timeout=240)
    assert done.returncode == 0, done.stderr.decode()
