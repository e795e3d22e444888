"""Evolution on five networks, beside evosax's OpenES.

    python bench/networks.py quality    # auto, untuned, against evosax at four learning rates
    python bench/networks.py speed      # the time of an evaluation
    python bench/networks.py million    # the peak memory for a million weights

auto's settings for networks were chosen on `--tuning`, which are smaller networks on other data.
"""

import argparse
import resource
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxgde

Layers = list[dict[str, Array]]
RATES, SIGMA, MEMBERS = (0.003, 0.01, 0.03, 0.1), 0.05, 100


class Task(NamedTuple):
    """A network, its noisy loss, a loss on held-out data, and the budget."""

    name: str
    start: Layers
    loss: Callable[[Layers, Array], Array]
    test: Callable[[Layers], Array]
    budget: int


def network(*sizes: int) -> Layers:
    keys = jax.random.split(jax.random.key(0), len(sizes))
    return [
        {"w": jax.random.normal(key, (m, n)) / m**0.5, "b": jnp.zeros(n)}
        for key, m, n in zip(keys, sizes, sizes[1:], strict=False)
    ]


def forward(layers: Layers, x: Array) -> Array:
    for layer in layers[:-1]:
        x = jnp.tanh(x @ layer["w"] + layer["b"])
    return x @ layers[-1]["w"] + layers[-1]["b"]


def supervised(
    name: str, start: Layers, x: np.ndarray, y: np.ndarray, batch: int, budget: int
) -> Task:
    order = np.random.default_rng(0).permutation(len(x))
    inputs, targets, cut = jnp.asarray(x[order], np.float32), jnp.asarray(y[order]), len(x) * 4 // 5

    def error(layers: Layers, rows: Array) -> Array:
        out = forward(layers, inputs[rows])
        if y.dtype.kind == "i":
            return optax.softmax_cross_entropy_with_integer_labels(out, targets[rows]).mean()
        return jnp.mean((out[:, 0] - targets[rows]) ** 2)

    def loss(layers: Layers, key: Array) -> Array:
        return error(layers, jax.random.randint(key, (batch,), 0, cut))

    return Task(name, start, loss, lambda layers: error(layers, jnp.arange(cut, len(x))), budget)


def control(name: str, start: Layers, cost: Callable[[Layers, Array], Array], budget: int) -> Task:
    keys = jax.random.split(jax.random.key(1), 200)
    return Task(name, start, cost, lambda p: jax.vmap(cost, (None, 0))(p, keys).mean(), budget)


def pendulum(layers: Layers, key: Array) -> Array:
    """Swing a weak pendulum up, and hold it there."""

    def step(state: Array, _: None) -> tuple[Array, Array]:
        angle, spin = state
        torque = 2 * jnp.tanh(
            forward(layers, jnp.array([jnp.cos(angle), jnp.sin(angle), spin / 4]))[0]
        )
        spin = jnp.clip(spin + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
        return jnp.array([angle + 0.05 * spin, spin]), 1 - jnp.cos(angle) + 0.01 * spin**2

    start = jax.random.uniform(key, (2,), minval=-1) * np.array([np.pi, 1], np.float32)
    return jax.lax.scan(step, start, length=100)[1].mean()


def chase(layers: Layers, key: Array) -> Array:
    """Bring a mass to rest at a goal, with a thruster that is either on or off."""
    goal, start = jax.random.normal(key, (2, 2))

    def step(state: Array, _: None) -> tuple[Array, Array]:
        speed = state[2:] + 0.1 * jnp.sign(forward(layers, jnp.concatenate([state, goal])))
        return jnp.concatenate([state[:2] + 0.2 * speed, speed]), jnp.linalg.norm(state[:2] - goal)

    return jax.lax.scan(step, jnp.concatenate([start, jnp.zeros(2)]), length=40)[1].mean()


def valley(layers: Layers, key: Array) -> Array:
    """Rock a weak car up a hill, and keep it at the top."""

    def step(state: Array, _: None) -> tuple[Array, Array]:
        push = jnp.tanh(forward(layers, state * np.array([1, 14], np.float32))[0])
        speed = state[1] + 0.003 * push - 0.005 * jnp.cos(3 * state[0])
        return jnp.array([jnp.clip(state[0] + speed, -1.2, 0.6), speed]), jnp.abs(state[0] - 0.5)

    start = jnp.array([jax.random.uniform(key, minval=-1, maxval=0.2), 0])
    return jax.lax.scan(step, start, length=80)[1].mean()


def double_pendulum(layers: Layers, key: Array) -> Array:
    """Raise two coupled pendulums, with a weak motor on the first."""

    def step(state: Array, _: None) -> tuple[Array, Array]:
        angles, spins = state
        seen = jnp.concatenate([jnp.cos(angles), jnp.sin(angles), spins / 4])
        push = 5 * jnp.tanh(forward(layers, seen)[0]) * np.array([1, 0], np.float32)
        spring = 12 * jnp.sin(angles[::-1] - angles)
        spins = jnp.clip(spins + 0.06 * (6 * jnp.sin(angles) + spring + push), -8, 8)
        return jnp.stack([angles + 0.06 * spins, spins]), jnp.mean(1 - jnp.cos(angles))

    start = np.pi + jax.random.uniform(key, minval=-2, maxval=2)
    return jax.lax.scan(step, jnp.array([[start, start], [0, 0]]), length=80)[1].mean()


def cart_pole(layers: Layers, key: Array) -> Array:
    """Swing a pole up from a cart, and keep the cart near the middle of its track."""

    def step(state: Array, _: None) -> tuple[Array, Array]:
        place, speed, angle, spin = state
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push = 10 * jnp.tanh(forward(layers, jnp.array([place, speed / 2, cos, sin, spin / 5]))[0])
        speed, spin = speed + 0.04 * push, spin + 0.04 * 1.5 * (9.8 * sin - push * cos)
        state = jnp.array([place + 0.04 * speed, speed, angle + 0.04 * spin, spin])
        return state, 1 - cos + 0.05 * jnp.minimum(place**2, 20)

    start = np.array([0, 0, np.pi, 0], np.float32) + 0.3 * jax.random.normal(key, (4,))
    return jax.lax.scan(step, start, length=100)[1].mean()


def recurrent(name: str, width: int, budget: int) -> Task:
    """A recurrent network, which reads twelve years of sunspots and gives the next."""
    from jaxgde.data import load

    series = np.asarray(load("sunspots").iloc[:, -1], np.float32)
    rows = np.lib.stride_tricks.sliding_window_view((series - series.mean()) / series.std(), 13)
    windows, cut = jnp.asarray(rows), len(rows) * 3 // 4

    def error(layers: Layers, chosen: Array) -> Array:
        def step(state: Array, value: Array) -> tuple[Array, None]:
            return jnp.tanh(forward(layers[:1], jnp.column_stack([state, value]))), None

        last = jax.lax.scan(step, jnp.zeros((len(chosen), width)), chosen[:, :-1].T)[0]
        return jnp.mean((forward(layers[1:], last)[:, 0] - chosen[:, -1]) ** 2)

    def loss(layers: Layers, key: Array) -> Array:
        return error(layers, windows[jax.random.randint(key, (16,), 0, cut)])

    start = network(width + 1, width, 1)
    return Task(name, start, loss, lambda layers: error(layers, windows[cut:]), budget)


def tasks(tuning: bool) -> list[Task]:
    from sklearn import datasets

    if tuning:
        x, y = datasets.make_classification(3000, 20, n_informative=10, n_classes=5, random_state=0)
        blobs, kinds = datasets.make_blobs(2000, 40, centers=24, cluster_std=9, random_state=0)
        kinds = kinds % 8
        u = np.random.default_rng(0).normal(size=(3000, 6))
        waves = np.sin(2 * u[:, 0]) + u[:, 1] * u[:, 2] / 2 + np.abs(u[:, 3])
        rng = np.random.default_rng(1)
        shapes, names = rng.random((24, 36)) < 0.35, rng.integers(24, size=2000)
        glyphs = np.clip(shapes[names] + 0.45 * rng.normal(size=(2000, 36)), 0, 1)
        turn, arms = rng.uniform(0.3, 2, 2000), rng.integers(3, size=2000)
        spirals = turn * np.exp(1j * (2.2 * turn + 2.1 * arms + 0.25 * rng.normal(size=2000)))
        spirals = np.column_stack([spirals.real, spirals.imag])
        return [
            supervised("glyphs", network(36, 48, 8), glyphs, names % 8, 32, 30_000),
            supervised("spirals", network(2, 32, 32, 3), spirals, arms, 32, 15_000),
            control("double", network(6, 24, 24, 1), double_pendulum, 15_000),
            supervised("classes", network(20, 48, 5), x / x.std(0), y, 32, 20_000),
            supervised("waves", network(6, 48, 48, 1), u, waves, 32, 20_000),
            supervised("blobs", network(40, 40, 8), blobs / 30 + 0.5, kinds, 64, 30_000),
            control("valley", network(2, 24, 24, 1), valley, 15_000),
            control("chase", network(6, 32, 2), chase, 10_000),
        ]
    digits, (x, y) = datasets.load_digits(), datasets.make_friedman1(5000, 10, random_state=0)
    return [
        supervised("digits", network(64, 64, 10), digits.data / 16, digits.target, 64, 40_000),
        supervised(
            "friedman", network(10, 140, 140, 1), 2 * x - 1, (y - y.mean()) / y.std(), 32, 20_000
        ),
        control("pendulum", network(3, 32, 32, 1), pendulum, 20_000),
        control("cart-pole", network(5, 40, 1), cart_pole, 25_000),
        recurrent("sunspots", 24, 20_000),
    ]


def by_evosax(task: Task) -> Callable[[Array, float], Layers]:
    """Return its whole run as one program, with one key for each generation's points."""
    from evosax.algorithms import Open_ES

    @jax.jit
    def train(key: Array, rate: float) -> Layers:
        es = Open_ES(MEMBERS, task.start, True, optax.adam(rate), optax.constant_schedule(SIGMA))
        params = es.default_params

        def step(state: object, key: Array) -> tuple[object, None]:
            asking, data = jax.random.split(key)
            population, state = es.ask(asking, state, params)
            values = jax.vmap(task.loss, (0, None))(population, data)
            return es.tell(asking, population, values, state, params)[0], None

        keys = jax.random.split(key, task.budget // MEMBERS)
        return es.get_mean(jax.lax.scan(step, es.init(key, task.start, params), keys)[0])

    return train


def ours(task: Task, algorithm: jaxgde.Algorithm | str, runs: int, **more: object) -> np.ndarray:
    options = {"noisy": True, "runs": runs, "max_evals": task.budget, "seed": 5} | more
    result = jaxgde.minimize(task.loss, None, algorithm, x0=task.start, **options)
    return np.asarray(jax.vmap(task.test)(result.x))


def quality(chosen: list[Task], runs: int) -> None:
    for task in chosen:
        train, weights = by_evosax(task), sum(each.size for each in jax.tree.leaves(task.start))
        theirs = {
            rate: np.median([task.test(train(jax.random.key(run), rate)) for run in range(runs)])
            for rate in RATES
        }
        figures = ", ".join(f"{value:.4f} at {rate}" for rate, value in theirs.items())
        own = np.median(ours(task, "auto", runs))
        print(f"{task.name}, {weights} weights: auto {own:.4f}; evosax {figures}", flush=True)


def speed(chosen: list[Task], runs: int) -> None:
    algorithm = jaxgde.OpenES(sigma=SIGMA, learning_rate=0.01, pop_size=MEMBERS)
    for task in (each._replace(budget=10_000) for each in chosen):
        train = by_evosax(task)
        calls = {
            "open-es": lambda task=task: jaxgde.minimize(
                task.loss, None, algorithm, x0=task.start, noisy=True, max_evals=task.budget
            ),
            "evosax": lambda train=train: jax.block_until_ready(train(jax.random.key(0), 0.01)),
        }
        seconds: dict[str, list[float]] = {name: [] for name in calls}
        for _ in range(1 + runs):  # taking turns; the first calls compile
            for name, call in calls.items():
                started = time.perf_counter()
                call()
                seconds[name].append(time.perf_counter() - started)
        each = (
            f"{k} {1e6 * np.median(v[1:]) / task.budget:.0f} µs (first call {v[0]:.1f} s)"
            for k, v in seconds.items()
        )
        print(f"{task.name}:", ", ".join(each), flush=True)


def million(chosen: list[Task], runs: int) -> None:
    x = np.random.default_rng(0).normal(size=(64, 1000)).astype(np.float32)
    start = network(1000, 1000, 1)

    def loss(layers: Layers) -> Array:
        return jnp.mean((forward(layers, x[:8])[:, 0] - x[:8, 0]) ** 2)

    algorithm = jaxgde.OpenES(pop_size=256, sigma=0.002)
    result = jaxgde.minimize(loss, None, algorithm, x0=start, generations=10)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"loss {loss(start):.3f} to {result.fun:.3f}, peak {peak:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["quality", "speed", "million"])
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--runs", type=int, default=11)
    given = parser.parse_args()
    globals()[given.what](tasks(given.tuning), given.runs)
