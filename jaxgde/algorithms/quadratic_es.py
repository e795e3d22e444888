"""An evolution strategy that evaluates only the samples that a model finds promising."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.algorithms.maes import MAES
from jaxgde.algorithms.surrogate import DAMPINGS, Frame, Surrogate, coded, kept_by_steps, pushed
from jaxgde.core import checks
from jaxgde.core.schedule import Schedule, Stage
from jaxgde.core.space import Space, lattice
from jaxgde.core.state import State
from jaxgde.core.tree import choose, static
from jaxgde.core.types import Limit, Numbers, PyTree
from jaxgde.operators.folding import folded, unfolded
from jaxgde.operators.gaussian import Draw, Factored
from jaxgde.operators.sorting import in_use
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.protocol.traits import Traits
from jaxgde_kernels.linear import matmul, solved
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import argmin, order, ranks

#: Beyond this many variables, the model costs more than it is likely to gain.
MOST_MODELLED_DIM = 100
# The factors by which the evaluations of a generation fall if the model predicts, and rise if not.
_FEWER, _MORE = 0.7, 1.3
# While a generation needs at most so many evaluations, it has twice the samples, which cost nothing.
_TRUSTED = 1.5
# How many choices a sample draws anew, on average, and what a step of 1 is in a choice's coordinate.
_CHANGED_CHOICES, _CHOICE_UNIT = 0.7, 0.5
# The same for the steps to the model's lowest point: none at first, for each of their dampings.
_CHANGES_OF_STEPS = np.repeat([0, 1.3, 1.3], len(DAMPINGS))[:, None]


class _Memory(NamedTuple):
    gaussian: Factored
    model: Surrogate
    needed: Array  # the evaluations of a generation, before they are rounded


class _Notes(NamedTuple):
    samples: Array
    draw: Draw
    places: Array  # of each sample among the trials


class QuadraticES(MAES):
    """MA-ES for few evaluations: a quadratic model ranks the samples, and only the best are evaluated.

    The model is fitted again in every generation, and its lowest point joins the samples. While it
    predicts well, a generation costs one evaluation. Where it does not, all samples are evaluated, as
    in `MAES`, whose fields it has. It follows the idea of lq-CMA-ES (Hansen 2019), and takes up to
    100 variables.

    Attributes:
        agreement: The Kendall's tau between predicted and true values above which the model is
            trusted more. At 1 it never is.
        batch: A generation evaluates a multiple of so many points. None is the number of a
            `HostObjective`'s workers.
    """

    agreement: float = 0.55
    batch: int | None = static(default=None)
    mirrored: bool = static(default=False)
    hurried: bool = static(default=True)
    _constrained: bool = static(default=False)

    allowed: ClassVar = {**MAES.allowed, "agreement": (-1, 1)}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch is not None:
            vars(self)["batch"] = checks.whole("batch", self.batch, 1, 4096)
        if self.mirrored or self.diagonal:
            raise ValueError(
                "QuadraticES cannot be mirrored or diagonal. Leave both out, or use MAES."
            )

    def default_size(self, dim: int) -> int:
        batch = self.batch or 1
        return -(-super().default_size(dim) // batch) * batch

    def for_problem(self, traits: Traits) -> Algorithm:
        own = self.replace(batch=self.batch or traits.workers, _constrained=traits.constrained)
        return MAES.for_problem(own, traits)

    def configured(
        self, space: Space, generations: Limit, max_evals: Limit, x0: Numbers | None
    ) -> Algorithm:
        if space.dim > MOST_MODELLED_DIM:
            raise ValueError(
                f"QuadraticES takes up to {MOST_MODELLED_DIM} variables, and there are "
                f'{space.dim:,}. Use "ma-es" or "auto".'
            )
        return super().configured(space, generations, max_evals, x0)

    def loop_schedule(self) -> Schedule:
        return Schedule(shrinks=True, spares=True, stages=lambda: [Stage(self.capacity, self)])

    def prepare(self, state: State) -> State:
        model = Surrogate.empty(state.space, self._constrained)
        needed = jnp.ones((), state.fitness.dtype)
        return state.replace(memory=_Memory(super().prepare(state).memory, model, needed))

    def informed(self, state: State, rows: Array, scores: Array) -> State:
        model = state.memory.model.added(coded(state.space, rows), scores, len(rows))
        return state.replace(memory=state.memory._replace(model=model))

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        space, model, sampling = state.space, state.memory.model, _sampling(state)
        samples, draw = self._sample(sampling, rng, False)
        samples = _with_choices(space, rng, samples, model.best, _CHANGED_CHOICES)
        changes = _CHANGES_OF_STEPS[: None if space.layout.choices.any() else len(DAMPINGS)]
        origins = jnp.tile(_mean(space, sampling.memory)[None], (len(changes), 1))
        origins = _with_choices(space, rng, origins, model.best, changes)
        lowest = model.lowest(space, coded(space, origins))
        samples, draw = _injected(space, sampling.memory, samples, draw, lowest)
        points = coded(space, samples)
        scores = jnp.minimum(model.predicted(points), np.finfo(points.dtype).max)
        best = order(in_use(jnp.where(model.holds(points), jnp.inf, scores), sampling.size))
        places = order(best.astype(np.float32))
        return samples[best[: len(state.fitness)]], _Notes(samples, draw, places)

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        (samples, draw, places), count, sampling = notes, state.trial_count, _sampling(state)
        fitness, rows = in_use(fitness, count), len(fitness)
        # A first population only places the Gaussian, so its steps do not matter.
        unused = Draw(draw.steps[:rows], draw.normals[:rows])
        first = self._learn(state.within("gaussian"), trials, fitness, unused, self.wide > 0)
        space, gaussian = first.space, choose(state.starting, _narrowed(first), sampling.memory)

        best = order(fitness)  # which are kept first, if the model cannot hold all
        model = state.memory.model.added(coded(space, trials[best]), fitness[best], count)
        model, measured = model.fitted(_frame(space, gaussian, model.best))
        measured = jnp.resize(measured, (rows,))[ranks(fitness)]
        scores = model.predicted(coded(space, samples))
        scores = jnp.where(places < count, measured.at[places].get(mode="clip"), scores)
        learnt = self._learn(
            sampling, samples, in_use(scores, sampling.size), draw, False, self.hurried
        )

        size, (needed, following) = _size(state), self._evaluations(state, model)
        return state.replace(
            population=pushed(trials[best], state.population, count),
            fitness=in_use(pushed(fitness[best], state.fitness, count), size),
            space=space,
            live=size,
            spared=size - following,
            memory=_Memory(choose(state.starting, gaussian, learnt.memory), model, needed),
        )

    def paths(self, state: State) -> dict[str, Array]:
        gaussian, model, needed = state.memory
        return {"step": gaussian.sigma, "agreement": model.agreement, "evaluations": needed}

    def _evaluations(self, state: State, model: Surrogate) -> tuple[Array, Array]:
        """Return those of the next generation, before and after they are fitted to batch and budget."""
        needed, size, batch = state.memory.needed, _size(state), self.batch or 1
        needed = jnp.where(model.agreement > self.agreement, _FEWER * needed, _MORE * needed)
        needed = jnp.clip(needed, 1, size.astype(needed.dtype))
        left = jnp.clip(state.budget.evaluations - state.nfev - state.trial_count, 1, size)
        batches = -(-jnp.round(needed).astype(np.int32) // batch)
        return needed, jnp.minimum(batches * batch, left.astype(np.int32))


def _size(state: State) -> Array:
    return jnp.int32(len(state.fitness) if state.first_size is None else state.first_size)


def _sampling(state: State) -> State:
    """Return the state as MA-ES is to see it, with a member for each sample."""
    size = _size(state) * (1 + (state.memory.needed <= _TRUSTED))
    return state.within("gaussian").resized(2 * len(state.fitness)).replace(live=size)


def _sides(space: Space) -> Array:
    sides = (space.upper - space.lower)[: space.dim]
    return jnp.where(sides > 0, sides, 1)


def _mean(space: Space, gaussian: Factored) -> Array:
    """Return the row at a Gaussian's mean."""
    unit = folded(gaussian.mean) if space.outer is None else gaussian.mean
    unit = jnp.pad(unit, (0, len(space.lower) - space.dim))
    return (space.lower + unit * (space.upper - space.lower)).clip(space.floor, space.ceiling)


def _inverse(gaussian: Factored) -> Array:
    return solved(matmul(gaussian.factor.T, gaussian.factor), gaussian.factor.T)


def _frame(space: Space, gaussian: Factored, best: Array) -> Frame:
    """Measure steps as a Gaussian does, but those of choices from the best point, all alike."""
    choices, inverse = space.layout.choices, _inverse(gaussian)
    return Frame(
        jnp.where(choices, best, space.points(_mean(space, gaussian)[None])[0]),
        jnp.where(choices, _CHOICE_UNIT, _sides(space) * gaussian.unit),
        jnp.where(choices[:, None], jnp.eye(space.dim, dtype=inverse.dtype), inverse),
    )


def _narrowed(first: State) -> Factored:
    """Begin no wider than the first population lies, which may come from a search that converged."""
    space, used = first.space, first.rows < first.size
    offsets = (first.population - first.population[argmin(first.fitness)][None])[:, : space.dim]
    squares = jnp.sum(jnp.where(used[:, None], offsets / _sides(space)[None], 0) ** 2)
    spread = jnp.sqrt(squares / (space.dim * jnp.sum(used, dtype=squares.dtype)))
    sigma = first.memory.sigma
    return first.memory.replace(sigma=jnp.where(spread > 0, jnp.minimum(sigma, spread), sigma))


def _injected(
    space: Space, gaussian: Factored, samples: Array, draw: Draw, row: Array
) -> tuple[Array, Draw]:
    """Make a row the first sample, unless it is NaN. Its step is cut to a likely length (Hansen 2011)."""
    dim, mean, unit = space.dim, gaussian.mean, (row - space.lower)[: space.dim] / _sides(space)
    step = unit - mean
    if space.outer is None:  # the mean may lie in a mirror image of the box
        way = jnp.where(folded(mean + 1e-3) < folded(mean - 1e-3), -1, 1)
        step = way * (unfolded(unit) - unfolded(folded(mean)))
    step = jnp.where(kept_by_steps(space), 0, step / gaussian.unit)
    normals = matmul(step, _inverse(gaussian))
    cut = jnp.minimum(1, (dim**0.5 + 2 * dim / (dim + 2)) / jnp.linalg.norm(normals))
    assert draw.normals is not None
    own = Draw(draw.steps.at[0].set(cut * step), draw.normals.at[0].set(cut * normals))
    usable = jnp.isfinite(row).all() & jnp.isfinite(normals).all()
    return choose(usable, (samples.at[0].set(row), own), (samples, draw))


def _with_choices(
    space: Space, rng: Random, rows: Array, point: Array, changes: float | np.ndarray
) -> Array:
    """Give rows the options of a coded point, but draw about so many of the choices anew.

    A Gaussian would stop trying other options as its steps shrink.
    """
    choices, numbers = space.layout.choices, lattice.variable_numbers(space.layout)
    if not choices.any():
        return rows
    rate = changes / len(set(numbers[choices]))
    drawn = rng.chance(jnp.asarray(rate, rows.dtype), (len(rows), numbers[-1] + 1))[:, numbers]
    own = jnp.where(drawn, rng.uniform(drawn.shape), 0.25 + point[None] / 2)
    return rows.at[:, : space.dim].set(jnp.where(choices[None], own, rows[:, : space.dim]))
