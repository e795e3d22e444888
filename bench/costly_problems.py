"""Problems of 5 to 15 variables that stand for a costly simulator. A point is a dict."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxgde import Choice, Integer, Real

Point = dict[str, Any]


class Costly(NamedTuple):
    fun: Callable[[Point], float]
    space: dict[str, Real | Integer | Choice]


def _boxed(fun: Callable[[np.ndarray], float], dim: int, low: float, high: float) -> Costly:
    names = [f"x{k:02}" for k in range(dim)]
    return Costly(lambda p: fun(_row(p, "x")), dict.fromkeys(names, Real(low, high)))


def _row(point: Point, prefix: str) -> np.ndarray:
    return np.array([point[name] for name in sorted(point) if name.startswith(prefix)])


def _several(prefix: str, count: int, variable: Any) -> dict[str, Any]:
    return {f"{prefix}{k}": variable for k in range(count)}


@functools.cache
def _rotation(dim: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0]


def _shifted(x: np.ndarray) -> np.ndarray:
    return x - 2 * np.sin(np.arange(1, len(x) + 1) ** 2)


_HARTMANN_WIDTHS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann(x: np.ndarray) -> float:
    wells = np.exp(-(_HARTMANN_WIDTHS * (x - _HARTMANN_CENTRES) ** 2).sum(axis=1))
    return 3.32236801141551 - np.array([1, 1.2, 3, 3.2]) @ wells


def ellipsoid(x: np.ndarray) -> float:
    return np.logspace(0, 4, len(x)) @ (_rotation(len(x)) @ _shifted(x)) ** 2


def griewank(x: np.ndarray) -> float:
    z = 20 * _shifted(x)
    return 1 + z @ z / 4000 - np.prod(np.cos(z / np.sqrt(np.arange(1, len(z) + 1))))


def rosenbrock(x: np.ndarray) -> float:
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def moving_bowl(p: Point) -> float:
    """Each option costs something, and moves the best values of the other variables."""
    picks = np.array(["abcd".index(each) for each in _row(p, "c")])
    x, n = _shifted(_row(p, "x")) - 0.5 * np.cos(picks.sum()), _row(p, "n") - [3, 11, 17]
    return x @ x / 4 + np.abs(n).sum() / 5 + 0.4 * np.sum((picks * 3 + [1, 2, 3]) % 4)


def switched(p: Point) -> float:
    """The best option of each choice depends on a real variable."""
    x, picks = _row(p, "x"), _row(p, "c")
    return np.sum((x - picks) ** 2 + 0.3 * np.cos(2.0 * picks + np.arange(5))) + np.std(x)


def stepped(p: Point) -> float:
    z = _rotation(10) @ _shifted(np.append(_row(p, "x"), _row(p, "n") / 2))
    return np.sqrt(np.logspace(0, 2, 10) @ z**2)


def ackley(x: np.ndarray) -> float:
    z = 6 * _shifted(x)
    cone, ripple = np.sqrt(np.mean(z**2)), np.mean(np.cos(2 * np.pi * z))
    return 20 + np.e - 20 * np.exp(-0.2 * cone) - np.exp(ripple)


def levy(x: np.ndarray) -> float:
    w = 1 + _shifted(x) / 2
    inner = (w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2)
    last = (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)
    return np.sin(np.pi * w[0]) ** 2 + inner.sum() + last


def styblinski_tang(x: np.ndarray) -> float:
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2 + 39.1661657037714 * len(x)


def cantilever(x: np.ndarray) -> float:
    """The weight of a beam of five hollow segments, with a penalty for bending too far."""
    return 0.0624 * x.sum() + 10 * max(np.array([61, 37, 19, 7, 1]) @ x**-3.0 - 1, 0)


def _populations(x: np.ndarray) -> np.ndarray:
    (birth, loss, death, gain), logs, seen = x[:4], np.log(x[4:]), []
    for _ in range(60):
        logs[0] = min(logs[0] + 0.1 * (birth - loss * np.exp(logs[1])), 9)
        logs[1] = min(logs[1] + 0.1 * (gain * np.exp(logs[0]) - death), 9)
        seen.append(logs.copy())
    return np.array(seen)


def predators(x: np.ndarray) -> float:
    """The misfit of a model of predators and prey, by its four rates and its two first values."""
    return np.mean((_populations(x) - _populations(np.array([1.1, 0.6, 0.8, 0.4, 1.5, 0.7]))) ** 2)


def arm(x: np.ndarray) -> float:
    """An arm of 15 joints reaches for a point past an obstacle, and bends as little as it can."""
    joints = np.cumsum(np.exp(1j * np.cumsum(x))) / len(x)
    inside = np.maximum(0.15 - np.abs(joints - (0.4 + 0.25j)), 0)
    return abs(joints[-1] - (0.3 + 0.6j)) + 3 * inside.sum() + 0.02 * x @ x


_INDICES = {"MgF2": 1.38, "SiO2": 1.46, "Al2O3": 1.63, "TiO2": 2.35}


def coating(p: Point) -> float:
    """The share of visible light that four thin layers on glass reflect, in percent."""
    waves = np.linspace(420, 680, 14)
    admittance = np.full(len(waves), 1.52 + 0j)
    for material, depth in zip(_row(p, "material"), _row(p, "depth"), strict=True):
        n = _INDICES[material]
        cos, sin = np.cos(turn := 2 * np.pi * n * depth / waves), 1j * np.sin(turn)
        admittance = (admittance * cos + n * sin) / (cos + admittance * sin / n)
    return 100 * np.mean(np.abs((1 - admittance) / (1 + admittance)) ** 2)


def regression(p: Point) -> float:
    """The held-out error of a kernel ridge regression on Friedman's first function."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(160, 5))
    y = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:] @ [10, 5]
    y, z = y + 0.3 * rng.normal(size=160) - 14, (x - 0.5) * _row(p, "scale")
    gap = np.linalg.norm(z[:, None] - z[None, :80], axis=-1)
    kernel = {
        "gauss": np.exp(-(gap**2)),
        "laplace": np.exp(-gap),
        "rational": (1 + gap**2) ** -float(p["degree"]),
        "polynomial": (1 + z @ z[:80].T / (1 + np.mean(z * z))) ** p["degree"],
    }[p["kernel"]]
    weights = np.linalg.solve(kernel[:80] + p["ridge"] * np.eye(80), y[:80])
    return np.sqrt(np.mean((kernel[80:] @ weights - y[80:]) ** 2))


def line(p: Point) -> float:
    """The cost of a production line: machines, their speeds, a rule for queues, and the waiting."""
    machines, speeds = _row(p, "machines"), _row(p, "speed")
    load = np.array([3.0, 5.0, 2.0, 6.5, 4.0]) / (machines * speeds)
    spread, price = {"fifo": (1, 0), "shortest": (0.7, 3), "batched": (1.6, -2)}[p["rule"]]
    used = np.minimum(load, 0.97)
    waiting = spread * used ** np.sqrt(2 * machines + 2) / (1 - used) + 60 * (load - used)
    return np.sum(machines * (1 + 0.6 * speeds**2)) + 2 * waiting.sum() + price


#: `auto` was tuned on these.
TUNING = {
    "hartmann": _boxed(hartmann, 6, 0, 1),
    "ellipsoid": _boxed(ellipsoid, 10, -5, 5),
    "griewank": _boxed(griewank, 8, -5, 5),
    "rosenbrock": _boxed(rosenbrock, 5, -2, 2),
    "moving bowl": Costly(
        moving_bowl,
        _several("x", 4, Real(-5, 5))
        | _several("n", 3, Integer(0, 20))
        | _several("c", 3, Choice(list("abcd"))),
    ),
    "switched": Costly(
        switched, _several("x", 5, Real(-3, 3)) | _several("c", 5, Choice([-2, 0, 1]))
    ),
    "stepped": Costly(stepped, _several("x", 5, Real(-5, 5)) | _several("n", 5, Integer(-10, 10))),
}
HELD_OUT = {
    "ackley": _boxed(ackley, 8, -5, 5),
    "levy": _boxed(levy, 12, -5, 5),
    "styblinski-tang": _boxed(styblinski_tang, 7, -5, 5),
    "cantilever": _boxed(cantilever, 5, 1, 10),
    "predators": _boxed(predators, 6, 0.1, 2),
    "arm": _boxed(arm, 15, -1, 1),
    "coating": Costly(
        coating, _several("material", 4, Choice(_INDICES)) | _several("depth", 4, Real(5, 150))
    ),
    "regression": Costly(
        regression,
        _several("scale", 5, Real(0.03, 10, log=True))
        | {
            "ridge": Real(1e-6, 10, log=True),
            "degree": Integer(1, 6),
            "kernel": Choice(["gauss", "laplace", "rational", "polynomial"]),
        },
    ),
    "line": Costly(
        line,
        _several("machines", 5, Integer(1, 12))
        | _several("speed", 5, Real(0.5, 2.5))
        | {"rule": Choice(["fifo", "shortest", "batched"])},
    ),
}
