"""The suites of the CEC 2017, 2022 and 2026 competitions on bound-constrained problems.

Published results come from the organisers' programs, so where those depart from the technical
reports, these functions follow the programs. The manual lists the departures.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.problems import basic as b
from jaxgde.problems.problem import Benchmark, Problem
from jaxgde_kernels.fusion import fence
from jaxgde_kernels.linear import matmul, matmuls

# Found by path, because importing `jaxgde.data` would load pandas.
FOLDER = Path(__file__).parents[1] / "data" / "tables" / "cec"
_FLOOR = 1e-8
# Each basic function's own range, as a share of the suite's.
_RANGES: dict[Callable[[Array], Array], float] = {
    b.rosenbrock: 0.02048,
    b.rastrigin: 0.0512,
    b.schwefel: 10,
    b.griewank: 6,
    b.weierstrass: 0.005,
    **dict.fromkeys([b.katsuura, b.happy_cat, b.hgbat, b.griewank_rosenbrock], 0.05),
}


def _scaled(basic: Callable[[Array], Array], z: Array) -> Array:
    return basic(z * _RANGES[basic] if basic in _RANGES else z)


def _levy_2017(z: Array) -> Array:
    return b.levy(z - 1)


def _lunacek(y: Array, shift: Array, rotation: Array | None = None) -> Array:
    z = jnp.where(shift[: len(y)] < 0, -0.2, 0.2) * y
    return b.funnels(z) + b.total(b.ripples(z if rotation is None else matmul(rotation, z)))


@dataclasses.dataclass(frozen=True)
class Simple:
    """A basic function, shifted and rotated."""

    basic: Callable[..., Array]
    rotated: bool = True

    def __call__(self, y: Array, shift: Array, rotation: Array) -> Array:
        if self.basic is _lunacek:
            return _lunacek(y, shift, rotation)
        return self.at(y, matmul(rotation, y), shift)

    def at(self, y: Array, z: Array, shift: Array) -> Array:
        """Evaluate it, given the shifted point both before and after the rotation."""
        return _scaled(self.basic, z if self.rotated else y)


@dataclasses.dataclass(frozen=True)
class Hybrid:
    """Basic functions on shares of the coordinates. The rotation's rows are already shuffled."""

    tenths: tuple[int, ...]
    basics: tuple[Callable[..., Array], ...]

    def __call__(self, y: Array, shift: Array, rotation: Array) -> Array:
        return self.at(y, matmul(rotation, y), shift)

    def at(self, y: Array, z: Array, shift: Array) -> Array:
        """As for `Simple`."""
        values = []
        edges = [len(y) * each // 10 for each in itertools.accumulate([0, *self.tenths])]
        for basic, (start, stop) in zip(self.basics, itertools.pairwise(edges), strict=True):
            # The programs give Schaffer's F7 the first coordinates, in place of its own.
            part = z[: stop - start] if basic is b.schaffer_f7 else z[start:stop]
            values.append(_lunacek(part, shift) if basic is _lunacek else _scaled(basic, part))
        return sum(values[1:], values[0])


class _Part(NamedTuple):
    function: Simple | Hybrid
    height: float
    width: float
    bias: float


@dataclasses.dataclass(frozen=True)
class Composition:
    """Functions with optima of their own, each of which prevails near its optimum."""

    parts: tuple[_Part, ...]

    def __call__(self, x: Array, shifts: Array, rotations: Array) -> Array:
        heights, widths, biases = np.array([part[1:] for part in self.parts], x.dtype).T
        shifts, rotations = shifts[: len(self.parts)], rotations[: len(self.parts)]
        offsets = x[None] - shifts
        parts = zip(self.parts, offsets, matmuls(rotations, offsets), shifts, strict=True)
        values = [part.function.at(*own) for part, *own in parts]
        # In one loop with the weights, a CPU would compute the parts one point at a time.
        _, squares, values = fence((x, jnp.sum(offsets * offsets, axis=1), values))
        decays = squares / (2 * len(x) * widths**2)
        least = jnp.min(decays)  # so that the weights do not all underflow
        weights = jnp.exp(least - decays) / jnp.sqrt(jnp.maximum(squares, 1e-36))
        terms = [weights[k] * (heights[k] * each + biases[k]) for k, each in enumerate(values)]
        return sum(terms[1:], terms[0]) / jnp.sum(weights)


Function = Simple | Hybrid | Composition


def _hybrid(*parts: tuple[int, Callable[..., Array]]) -> Hybrid:
    return Hybrid(*zip(*parts, strict=True))


def _composed(
    *parts: tuple[Callable[..., Array], float, float], biases: str = "012345"
) -> Composition:
    """Compose (function, height, width) triples. Each digit of `biases` counts hundreds."""
    return Composition(
        tuple(
            _Part(
                f if isinstance(f, Simple | Hybrid) else Simple(f), height, width, 100 * int(bias)
            )
            for (f, height, width), bias in zip(parts, biases, strict=False)
        )
    )


# fmt: off
_HYBRIDS = {
    11: _hybrid((2, b.zakharov), (4, b.rosenbrock), (4, b.rastrigin)),
    12: _hybrid((3, b.elliptic), (3, b.schwefel), (4, b.bent_cigar)),
    13: _hybrid((3, b.bent_cigar), (3, b.rosenbrock), (4, _lunacek)),
    14: _hybrid((2, b.elliptic), (2, b.ackley), (2, b.schaffer_f7), (4, b.rastrigin)),
    15: _hybrid((2, b.bent_cigar), (2, b.hgbat), (3, b.rastrigin), (3, b.rosenbrock)),
    16: _hybrid((2, b.schaffer_f6), (2, b.hgbat), (3, b.rosenbrock), (3, b.schwefel)),
    17: _hybrid((1, b.katsuura), (2, b.ackley), (2, b.griewank_rosenbrock), (2, b.schwefel),
                (3, b.rastrigin)),
    18: _hybrid((2, b.elliptic), (2, b.ackley), (2, b.rastrigin), (2, b.hgbat), (2, b.discus)),
    19: _hybrid((2, b.bent_cigar), (2, b.rastrigin), (2, b.griewank_rosenbrock), (2, b.weierstrass),
                (2, b.schaffer_f6)),
    20: _hybrid((1, b.hgbat), (1, b.katsuura), (2, b.ackley), (2, b.rastrigin), (2, b.schwefel),
                (2, b.schaffer_f7)),
}
_FIVE = ((b.schaffer_f6, 5e-4, 20), (b.schwefel, 1, 20), (b.griewank, 10, 30), (b.rosenbrock, 1, 30),
         (b.rastrigin, 10, 20))
_SIX = ((b.hgbat, 10, 10), (b.rastrigin, 10, 20), (b.schwefel, 2.5, 30), (b.bent_cigar, 1e-26, 40),
        (b.elliptic, 1e-6, 50), (b.schaffer_f6, 5e-4, 60))
_2017: dict[int, Function] = {
    1: Simple(b.bent_cigar), 3: Simple(b.zakharov), 4: Simple(b.rosenbrock), 5: Simple(b.rastrigin),
    6: Simple(b.schaffer_f7, rotated=False), 7: Simple(_lunacek), 8: Simple(b.rastrigin),
    9: Simple(_levy_2017), 10: Simple(b.schwefel),
    **_HYBRIDS,
    21: _composed((b.rosenbrock, 1, 10), (b.elliptic, 1e-6, 20), (b.rastrigin, 1, 30)),
    22: _composed((b.rastrigin, 1, 10), (b.griewank, 10, 20), (b.schwefel, 1, 30)),
    23: _composed((b.rosenbrock, 1, 10), (b.ackley, 10, 20), (b.schwefel, 1, 30), (b.rastrigin, 1, 40)),
    24: _composed((b.ackley, 10, 10), (b.elliptic, 1e-6, 20), (b.griewank, 10, 30), (b.rastrigin, 1, 40)),
    25: _composed((b.rastrigin, 10, 10), (b.happy_cat, 1, 20), (b.ackley, 10, 30), (b.discus, 1e-6, 40),
                  (b.rosenbrock, 1, 50)),
    26: _composed((b.schaffer_f6, 5e-4, 10), (b.schwefel, 1, 20), (b.griewank, 10, 20),
                  (b.rosenbrock, 1, 30), (b.rastrigin, 10, 40)),
    27: _composed(*_SIX),
    28: _composed((b.ackley, 10, 10), (b.griewank, 10, 20), (b.discus, 1e-6, 30), (b.rosenbrock, 1, 40),
                  (b.happy_cat, 1, 50), (b.schaffer_f6, 5e-4, 60)),
    29: _composed((_HYBRIDS[15], 1, 10), (_HYBRIDS[16], 1, 30), (_HYBRIDS[17], 1, 50)),
    30: _composed((_HYBRIDS[15], 1, 10), (_HYBRIDS[18], 1, 30), (_HYBRIDS[19], 1, 50)),
}
_2022: dict[int, tuple[Function, float]] = {
    1: (_2017[3], 300), 2: (_2017[4], 400), 3: (_2017[6], 600), 4: (_2017[8], 800),
    5: (Simple(b.levy), 900),
    6: (_hybrid((4, b.bent_cigar), (4, b.hgbat), (2, b.rastrigin)), 1800),
    7: (_hybrid((1, b.hgbat), (2, b.katsuura), (2, b.ackley), (2, b.rastrigin), (1, b.schwefel),
                (2, b.schaffer_f7)), 2000),
    8: (_hybrid((3, b.katsuura), (2, b.happy_cat), (2, b.griewank_rosenbrock), (1, b.schwefel),
                (2, b.ackley)), 2200),
    9: (_composed((b.rosenbrock, 1, 10), (b.elliptic, 1e-6, 20), (b.bent_cigar, 1e-26, 30),
                  (b.discus, 1e-6, 40), (Simple(b.elliptic, False), 1e-6, 50), biases="02314"), 2300),
    10: (_composed((Simple(b.schwefel, False), 1, 20), (b.rastrigin, 1, 10), (b.hgbat, 1, 10),
                   biases="021"), 2400),
    11: (_composed(*_FIVE, biases="02342"), 2600),
    12: (_composed(*_SIX, biases="035142"), 2700),
}
# fmt: on


class _Suite(NamedTuple):
    functions: dict[int, tuple[Function, float]]  # each with its optimum
    budgets: dict[int, int]  # by dimension
    runs: int
    shares: Callable[[int], list[float]]  # of the budget, at which errors are recorded


SUITES = {
    2017: _Suite(
        {number: (function, 100 * number) for number, function in _2017.items()},
        {dim: 10_000 * dim for dim in (10, 30, 50, 100)},
        51,
        lambda dim: [0.01, 0.02, 0.03, 0.05, *(k / 10 for k in range(1, 11))],
    ),
    2022: _Suite(
        _2022, {10: 200_000, 20: 1_000_000}, 30, lambda dim: [dim ** (k / 5 - 3) for k in range(16)]
    ),
}
# CEC 2026 has no functions of its own: it numbers those of 2017 without the gap at f2.
_2026 = dict(enumerate(_2017, 1))
NAMES = {year: [f"cec{year}-f{n}" for n in suite.functions] for year, suite in SUITES.items()}
NAMES_2026 = [f"cec2026-f{number}" for number in _2026]


@dataclasses.dataclass(frozen=True)
class _Placed:
    """A function whose data are arguments, so that equal ones share a compilation."""

    function: Function

    def __call__(self, x: Array, shifts: Array, rotations: Array, optimum: Array) -> Array:
        shifts, rotations = jnp.asarray(shifts, x.dtype), jnp.asarray(rotations, x.dtype)
        if isinstance(self.function, Composition):
            return self.function(x, shifts, rotations) + optimum
        return self.function(x - shifts[0], shifts[0], rotations[0]) + optimum


def is_shuffled(function: Function) -> bool:
    """Tell whether a function is a hybrid, or is composed of them."""
    first = function.parts[0].function if isinstance(function, Composition) else function
    return isinstance(first, Hybrid)


def cec(name: str, dim: int | None = None) -> Problem:
    """Build a CEC problem, by default in 10 dimensions."""
    year, number = map(int, name.removeprefix("cec").split("-f"))
    suite, dim = SUITES[year], 10 if dim is None else dim
    if dim not in suite.budgets:
        raise ValueError(f"dim={dim!r}: {name} exists only for dim in {list(suite.budgets)}.")
    (function, optimum), dim = suite.functions[number], int(dim)
    with np.load(FOLDER / f"{year}.npz") as data:
        shifts, rotations = data[f"shift-{number}"][:, :dim], data[f"rotation-{number}-{dim}"]
        if is_shuffled(function):
            rotations = np.take_along_axis(rotations, data[f"shuffle-{number}-{dim}"][..., None], 1)
    x_opt = shifts[0]
    if function == Simple(_levy_2017):
        x_opt = x_opt + np.linalg.solve(rotations[0], np.ones(dim))
    budget = suite.budgets[dim]
    marks = tuple(math.floor(share * budget + 1e-6) for share in suite.shares(dim))
    return Problem(
        name,
        _Placed(function),
        [(-100, 100)] * dim,
        float(optimum),
        x_opt,
        (shifts, rotations, float(optimum)),
        benchmark=Benchmark(
            f"cec{year}",
            number,
            floor=_FLOOR,
            stops=True,
            max_evals=budget,
            runs=suite.runs,
            marks=marks,
        ),
    )


def cec2026(name: str, dim: int | None = None) -> Problem:
    """Build a function of CEC 2017 under the number and the rules of CEC 2026."""
    if dim not in (None, 30):
        raise ValueError(f"dim={dim!r}: {name} exists only for dim=30. For others, use cec2017.")
    number = int(name.removeprefix("cec2026-f"))
    problem = cec(f"cec2017-f{_2026[number]}", 30)
    # A mark before the end of the first population stands for that population.
    marks = tuple(range(0, 300_001, 300))
    rules = Benchmark(
        "cec2026", number, floor=_FLOOR, stops=True, max_evals=marks[-1], runs=25, marks=marks
    )
    return dataclasses.replace(problem, name=name, benchmark=rules)
