"""The generation loop, written once, for one run."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.algorithm import Algorithm
from jaxgde.core.result import Result, Status
from jaxgde.core.space import Space
from jaxgde.core.state import Budget, State, run_key
from jaxgde.core.tree import Node, choose, static
from jaxgde_kernels.ranking import argmin

HISTORY_POINTS = 512


class Scores(NamedTuple):
    """Evaluated points. Lower `score` is better; with constraints, it is not the value."""

    score: Array
    value: Array | None = None
    violation: Array | None = None


class Run(Node):
    """A run between two steps."""

    state: State
    status: Array
    best: Scores | None  # with constraints, what the best score stands for
    history: Any  # one row per point: the best value, then the algorithm's paths
    hits: Array | None  # the evaluations at which each of `Search.levels` was first reached


def within_spread(state: State, tol: Array) -> Array:
    """Tell whether the population's worst and best values differ by at most `tol`."""
    return state.spread <= tol


class Search(Node):
    """Everything that defines a search, with the steps of one run as pure methods."""

    algorithm: Algorithm
    objective: Any  # (points, state) -> Scores, with a `sign` of 1 to minimise or -1 to maximise
    space: Space
    budget: Budget
    seed: Array
    x0: Array | None
    target: Array | None
    tol: Any
    levels: Array | None = None
    start: str = static(default="uniform")
    tol_rule: Callable[[State, Any], Array] = static(default=within_spread)

    def begin(self, index: Array) -> Run:
        """Return run number `index` before its first evaluation."""
        key = run_key(self.seed, index)
        state = self.algorithm.begin(key, self.space, self.budget, self.x0, self.start)
        columns, worst = 1 + len(self.algorithm.paths(state)), state.best_fitness
        return Run(
            state=state,
            status=jnp.zeros((), np.int32),
            best=Scores(worst, worst, worst) if self.objective.constrained else None,
            history=jnp.full((HISTORY_POINTS, columns), jnp.nan, worst.dtype),
            hits=None if self.levels is None else jnp.zeros(len(self.levels), state.nfev.dtype),
        )

    def step(self, run: Run) -> Run:
        """Make trials, evaluate them, and go on from their scores."""
        trials, notes = self.algorithm.trials(run.state)
        scores = self.objective(run.state.space.points(trials), run.state)
        return self.tell(run, trials, notes, scores)

    def tell(self, run: Run, trials: Array, notes: Any, scores: Scores) -> Run:
        """Finish a step whose trials have been evaluated."""
        state = self.algorithm.advance(run.state, trials, scores.score, notes)
        best = run.best
        if best is not None:
            index = argmin(jnp.where(scores.score == state.best_fitness, 0, 1))
            found = jax.tree.map(lambda values: values[index], scores)
            best = choose(state.best_fitness < best.score, found, best)
        hits = run.hits
        if hits is not None and self.levels is not None:
            hits = jnp.where((hits == 0) & (state.best_fitness <= self.levels), state.nfev, hits)
        run = run.replace(state=state, status=self._status(state), best=best, hits=hits)
        return run if run.history is None else self._recorded(run)

    def advance(self, run: Run, until: Array | int) -> Run:
        """Step until the run stops or has made `until` steps in all."""

        def going(run: Run) -> Array:
            return (run.status == 0) & (run.state.step < until)

        algorithm, stages = self.algorithm, self.algorithm.stages()
        if len(stages) == 1 and not algorithm.restarts:
            return self._while(going, run)

        def stays(number: int, run: Run) -> Array:
            here = algorithm.stage_of(run.state) == number
            return going(run) & here & ~algorithm.restart_due(run.state)

        # Changes of size and restarts are rare, so they stay out of the innermost loops.
        def visit_stages(run: Run) -> Run:
            for number, (rows, variant) in enumerate(stages):
                active, search = functools.partial(stays, number), self.replace(algorithm=variant)
                part = search._while(active, run.replace(state=run.state.resized(rows)))
                state = part.state.resized(algorithm.capacity)
                arrays = [
                    (each.population, each.fitness, each.members) for each in (state, run.state)
                ]
                population, fitness, members = choose(active(run), *arrays)
                run = part.replace(
                    state=state.replace(population=population, fitness=fitness, members=members)
                )
            return self.renewed(run)

        return lax.while_loop(going, visit_stages, run)

    def renewed(self, run: Run) -> Run:
        """Restart the run if it is due."""
        return run.replace(state=self.algorithm.renewed(run.state))

    def finish(self, run: Run) -> Result:
        """Return the run's result, with `x` still flat and the history at its full length."""
        state, (score, value, violation) = run.state, run.best or Scores(run.state.best_fitness)
        finite, sign = jnp.isfinite(score), self.objective.sign
        violation = jnp.zeros_like(score) if violation is None else violation
        status = jnp.where(violation > 0, np.int32(Status.INFEASIBLE), run.status)
        status = jnp.where(finite, status, np.int32(Status.NO_FINITE_VALUE))
        status = jnp.where(run.status == 0, run.status, status)
        success = (status == int(Status.TARGET)) | (status == int(Status.CONVERGED))
        if self.target is None and self.tol is None:
            success |= (status == int(Status.GENERATIONS)) | (status == int(Status.MAX_EVALS))
        points = lax.iota(np.int32, HISTORY_POINTS)
        history = run.history[lax.cummax(jnp.where(jnp.isnan(run.history[:, 0]), 0, points))]
        first, stride, last = self._history_grid(jnp)
        names = sorted(self.algorithm.paths(state))
        return Result(
            x=state.space.points(state.best_row[None])[0],
            fun=sign * (score if value is None else value),
            nfev=state.nfev,
            nit=jnp.maximum(state.generation, 0),
            success=success,
            status=status,
            violation=violation,
            history=sign * history[:, 0],
            history_nfev=jnp.minimum(first + points.astype(last.dtype) * stride, last),
            paths={name: history[:, 1 + i] for i, name in enumerate(names)},
            _score=score,
        )

    def present(self, result: Result, length: int) -> Result:
        """Give `x` the shape of the bounds, and cut the history to `length` points."""
        curves = result.history, result.history_nfev, result.paths
        history, nfev, paths = jax.tree.map(lambda curve: curve[..., :length], curves)
        x = self.space.layout.unravel(result.x)
        return result.replace(x=x, history=history, history_nfev=nfev, paths=paths)

    def history_length(self) -> int:
        """Return how many history points the budget, which must be concrete, can fill."""
        first, stride, last = self._history_grid(np)
        return int(-((first - last) // stride)) + 1

    def _while(self, going: Callable[[Run], Array], run: Run) -> Run:
        """Step while a condition holds."""
        if not self.algorithm.one_by_one:
            return lax.while_loop(going, self.step, run)

        # Under `vmap` a loop copies all that it carries, which for the history would cost far more
        # than a step of one trial. So an inner loop leaves it behind, up to the next point.
        def to_next_point(run: Run) -> Run:
            first, stride, _ = self._history_grid(jnp)
            end = first + stride * self._point(run.state.nfev + 1)
            light = run.replace(history=None)
            light = lax.while_loop(lambda r: going(r) & (r.state.nfev < end), self.step, light)
            return self._recorded(light.replace(history=run.history))

        return lax.while_loop(going, to_next_point, run)

    def _recorded(self, run: Run) -> Run:
        state, paths = run.state, self.algorithm.paths(run.state)
        value: Any = state.best_fitness if run.best is None else run.best.value
        record = jnp.stack([value, *(paths[name].astype(value.dtype) for name in sorted(paths))])
        point = self._point(state.nfev)
        return run.replace(history=lax.dynamic_update_index_in_dim(run.history, record, point, 0))

    def _history_grid(self, xp: Any) -> tuple[int, Any, Any]:
        """Return the evaluations at the first point, between two points, and at the last."""
        size, evaluations = self.algorithm.capacity, self.budget.evaluations
        generations = self.budget.generations.astype(evaluations.dtype)
        last = xp.minimum(evaluations // size, generations + 1) * size
        if self.algorithm.shrinks or self.algorithm.one_by_one:
            last = xp.where(evaluations // size > generations, last, evaluations)
        stride = size * xp.maximum(1, -((size - last) // (size * (HISTORY_POINTS - 1))))
        return size, stride, last

    def _point(self, nfev: Array) -> Array:
        first, stride, _ = self._history_grid(jnp)
        return jnp.maximum(0, lax.div(nfev - first + stride - 1, stride))

    def _status(self, state: State) -> Array:
        count = jnp.asarray(state.trial_count, state.nfev.dtype)
        converged = self.algorithm.converged(state)
        if self.tol is not None:
            converged |= self.tol_rule(state, self.tol)
        # A later reason overrides an earlier one.
        reasons = {
            Status.MAX_EVALS: state.nfev + count > self.budget.evaluations,
            Status.GENERATIONS: state.generation >= self.budget.generations,
            Status.CONVERGED: converged,
            Status.TARGET: self.target is not None and state.best_fitness <= self.target,
        }
        status = jnp.zeros((), np.int32)
        for code, met in reasons.items():
            if met is not False:
                status = jnp.where(met, np.int32(code), status)
        return status
