"""A search: an algorithm, an objective and the rules for stopping, with the step of one run."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import history, standings
from jaxgde.core.algorithm import Algorithm
from jaxgde.core.feasibility import decoded
from jaxgde.core.history import HISTORY_POINTS, Entry, Grid
from jaxgde.core.result import Result, Status
from jaxgde.core.space import Space
from jaxgde.core.state import Budget, State, run_key
from jaxgde.core.tree import Node, choose, static
from jaxgde.core.types import Judge, Numbers, PyTree
from jaxgde_kernels.fusion import branch, once
from jaxgde_kernels.ranking import argmin, lowest

# Under noise, one generation in this many evaluates the members again.
_REDRAW_EVERY = 3


class Scores(NamedTuple):
    """Evaluated points. Lower `score` is better; with constraints, it is not the value."""

    score: Array
    value: Array | None = None
    violation: Array | None = None
    gradient: Array | None = None


class Relaxing(Protocol):
    """What a search needs of an objective with equality constraints."""

    def repaired(self, state: State, trials: Array) -> Array:
        """Move some trials onto the constraints."""

    def eased(self, state: State, seen: Array, scores: Scores) -> tuple[Array, Array]:
        """Return `Run.seen` after this step, and the scores with small violations forgiven."""

    def judge(self, before: State, after: State, seen: Array) -> tuple[Array, Judge]:
        """Tell whether a step forgave anything, and how to score its members for the next."""


class Scoring(Protocol):
    """What a search needs of its objective, which is a pytree."""

    @property
    def sign(self) -> Numbers | int:
        """1 to minimise, or -1 to maximise."""

    @property
    def constrained(self) -> bool:
        """Whether scores come with values and violations."""

    @property
    def relaxes(self) -> bool:
        """Whether it is also `Relaxing`."""

    @property
    def on_host(self) -> bool:
        """Whether points are evaluated in Python."""

    @property
    def cost(self) -> float:
        """Roughly how many numbers one evaluation computes."""

    @property
    def checkable(self) -> bool:
        """Whether to evaluate `exact` beside a new program, which must have no side effects."""

    @property
    def noise(self) -> int:
        """The most that noise adds to a value."""

    @property
    def noisy(self) -> bool:
        """Whether every score is a random draw, which must not be trusted for long."""

    @property
    def forgives(self) -> bool:
        """Whether a NaN stands for a failure, to be counted."""

    def __call__(self, points: Array, state: State) -> Scores:
        """Score one point per row."""

    def exact(self, points: Array, space: Space) -> Array:
        """Return the points' scores without noise."""

    def bare(self) -> "Scoring":
        """Drop what only evaluation needs, so that other programs serve every problem of a shape."""


S = TypeVar("S", bound=Scoring)


class Run(Node):
    """A run between two steps."""

    state: State
    status: Array
    best: Scores | None  # with constraints, what the best score stands for
    history: Array | None  # one `Entry.row` per point; None inside a loop that leaves it behind
    hits: Array | None  # the evaluations at which each of `Search.levels` was first reached
    seen: Array | None = None  # with equalities, what sets the first level of violation allowed
    recorded: Array | None = None  # the best score within each of `Search.marks` evaluations
    failures: Array | None = None

    @property
    def log(self) -> dict[str, Array | None]:
        """The fields that steps only write to."""
        return {"history": self.history, "hits": self.hits, "recorded": self.recorded}


def within_spread(state: State, tol: PyTree) -> Array:
    """Tell whether the population's worst and best values differ by at most `tol`."""
    return state.spread <= tol


class Search(Node, Generic[S]):
    """Everything that defines a search, with the parts of one run as pure methods."""

    algorithm: Algorithm
    objective: S
    space: Space
    budget: Budget
    seed: Numbers
    x0: Numbers | None
    target: Numbers | None
    tol: PyTree
    levels: Array | None = None
    marks: Numbers | None = None
    start: str = static(default="uniform")
    tol_rule: Callable[[State, PyTree], Array] = static(default=within_spread)
    kept: int = static(default=0)  # how many members a result holds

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
            seen=jnp.zeros(2, worst.dtype) if self.objective.relaxes else None,
            recorded=None if self.marks is None else jnp.full(len(self.marks), worst),
            failures=jnp.zeros((), np.int32) if self.objective.forgives else None,
        )

    def trials(self, run: Run) -> tuple[Array, PyTree]:
        """Return this step's rows, some of them moved onto the constraints, and their notes."""
        trials, notes = self.algorithm.trials(run.state)
        if self.objective.relaxes:
            trials = once(self._relaxing.repaired(run.state, trials))
        if (again := self._drawn_again(run.state)) is not None:
            trials = once(jnp.where(again, run.state.parents, trials))
        return trials, notes

    def step(self, run: Run) -> Run:
        """Make trials, evaluate them, and go on from their scores."""
        trials, notes = self.trials(run)
        scores = self.objective(run.state.space.points(trials), run.state)
        return self.tell(run, trials, notes, scores)

    def tell(self, run: Run, trials: Array, notes: PyTree, scores: Scores) -> Run:
        """Finish a step whose trials have been evaluated, and log it if the run has its log."""
        if scores.gradient is not None:
            notes = scores.gradient
        if run.failures is not None:
            failed = jnp.isnan(jnp.stack(jax.tree.leaves(scores))).any(axis=0)
            run = run.replace(failures=run.failures + jnp.sum(failed, dtype=np.int32))
        if self.objective.noisy:
            return self._tell_noisy(run, trials, notes, scores)
        if run.seen is not None:
            return self._tell_relaxed(run, trials, notes, scores)
        state = self.algorithm.advance(run.state, trials, scores.score, notes)
        best = run.best
        if best is not None:
            index = argmin(jnp.where(scores.score == state.best_fitness, 0, 1))
            found = jax.tree.map(lambda values: values[index], scores)
            best = choose(state.best_fitness < best.score, found, best)
        return self.logged(run.replace(state=state, status=self._status(state), best=best))

    def renewed(self, run: Run) -> Run:
        """Restart the run if it is due."""
        return run.replace(state=self.algorithm.renewed(run.state))

    def entry(self, run: Run) -> Entry:
        """Return what the last step adds to the log."""
        state, paths = run.state, self.algorithm.paths(run.state)
        value = state.best_fitness if run.best is None else run.best.value
        row = [value, *(paths[name].astype(state.fitness.dtype) for name in sorted(paths))]
        return Entry(state.nfev, state.best_fitness, jnp.stack(row))  # type: ignore[arg-type]

    def logged(self, run: Run, entries: Entry | None = None, since: Array | None = None) -> Run:
        """Log the last step, or the entries of a scan that began after `since` evaluations."""
        if not jax.tree.leaves(run.log):
            return run
        entries, grid = entries or self.entry(run), Grid.of(self.algorithm, self.budget)
        if run.hits is not None and self.levels is not None:
            run = run.replace(hits=history.reached(run.hits, self.levels, entries))
        if run.recorded is not None and self.marks is not None:
            marks = jnp.maximum(self.marks, self.algorithm.capacity)
            run = run.replace(recorded=history.recorded(run.recorded, marks, entries))
        if run.history is None:
            return run
        if since is None:
            return run.replace(history=history.written(run.history, grid, entries))
        return run.replace(history=history.written_all(run.history, grid, entries, since))

    def finish(self, run: Run) -> Result:
        """Return the run's result, with `x` still flat and the history at its full length."""
        state, (score, value, violation, _) = run.state, run.best or Scores(run.state.best_fitness)
        finite, sign = jnp.isfinite(score), self.objective.sign
        violation = jnp.zeros_like(score) if violation is None else violation
        status = jnp.where(violation > 0, np.int32(Status.INFEASIBLE), run.status)
        status = jnp.where(finite, status, np.int32(Status.NO_FINITE_VALUE))
        status = jnp.where(run.status == 0, run.status, status)
        success = (status == int(Status.TARGET)) | (status == int(Status.CONVERGED))
        if self.target is None and self.tol is None:
            success |= (status == int(Status.GENERATIONS)) | (status == int(Status.MAX_EVALS))
        assert run.history is not None
        rows, names = history.filled(run.history), sorted(self.algorithm.paths(state))
        return Result(
            x=state.space.points(state.best_row[None])[0],
            fun=sign * (score if value is None else value),
            nfev=state.nfev,
            nit=jnp.maximum(state.generation, 0),
            success=success,
            status=status,
            violation=violation,
            history=sign * rows[:, 0],
            history_nfev=Grid.of(self.algorithm, self.budget).counts(),
            paths={name: rows[:, 1 + i] for i, name in enumerate(names)},
            _score=score,
            failures=jnp.zeros((), np.int32) if run.failures is None else run.failures,
            **self._members(state),
        )

    def present(self, result: Result, length: int) -> Result:
        """Give `x` the shape of the bounds, and cut the history to `length` points."""
        curves = result.history, result.history_nfev, result.paths
        values, nfev, paths = jax.tree.map(lambda curve: curve[..., :length], curves)
        x, members = jax.tree.map(self.space.layout.concrete, (result.x, result.population))
        result = result.replace(x=x, population=members, _rivals=None)
        return result.replace(history=values, history_nfev=nfev, paths=paths)

    def history_length(self) -> int:
        """Return how many history points the budget, which must be concrete, can fill."""
        return Grid.of(self.algorithm, self.budget, np).length

    @property
    def _relaxing(self) -> Relaxing:
        return cast(Relaxing, self.objective)

    def _members(self, state: State) -> dict[str, PyTree]:
        """Return the fields of a result that hold more points than the best."""
        fields: dict[str, PyTree] = {}
        if self.kept or self.objective.noisy:
            rows, scores, count = standings.ranked(state)
        if self.kept:
            values = decoded(scores)[0] if self.objective.constrained else scores
            fields["population"] = state.space.points(rows[: self.kept])
            fields["population_fun"] = self.objective.sign * values[: self.kept]
        if self.objective.noisy:
            points = standings.rivals(rows, count).clip(
                state.space.lower[None], state.space.upper[None]
            )
            fields["_rivals"] = state.space.points(points), state.random("keys").bits((2,))
        return fields

    def _drawn_again(self, state: State) -> Array | None:
        """Tell whether this step evaluates the members again, so that luck wears off."""
        if not (self.objective.noisy and self.algorithm.keeps_scores):
            return None
        return ~state.starting & (state.generation % _REDRAW_EVERY == _REDRAW_EVERY - 1)

    def _tell_noisy(self, run: Run, trials: Array, notes: PyTree, scores: Scores) -> Run:
        """The best point is the present leader, and its value the population's median."""
        state = run.state
        if (again := self._drawn_again(state)) is not None:
            forgotten = self.algorithm.rescored(state, lambda _, old: jnp.full_like(old, jnp.inf))
            state = choose(again, forgotten, state)
        state = self.algorithm.advance(state, trials, scores.score, notes)
        values, leading = state.fitness, state.fitness[state.leader]
        if run.best is not None:
            values = decoded(values)[0]
        typical = standings.middle(jnp.where(jnp.arange(len(values)) < state.size, values, jnp.inf))
        typical = jnp.where(typical < jnp.inf, typical, leading)
        if again is not None:  # the survivors of a selection were lucky
            typical = jnp.where(again | run.state.starting, typical, run.state.best_fitness)
        state = state.replace(best_row=state.population[state.leader], best_fitness=typical)
        best = run.best and Scores(typical, *decoded(typical))
        return self.logged(run.replace(state=state, status=self._status(state), best=best))

    def _tell_relaxed(self, run: Run, trials: Array, notes: PyTree, scores: Scores) -> Run:
        """Let the algorithm see small violations as none, and keep the best point by the true scores."""
        assert run.best is not None and run.seen is not None
        objective, old = self._relaxing, run.state
        seen, eased = objective.eased(old, run.seen, scores)
        state = self.algorithm.advance(old, trials, eased, notes)
        active, judge = objective.judge(old, state, seen)
        state = branch(active, lambda: self.algorithm.rescored(state, judge), lambda: state)
        counts = jnp.isfinite(scores.score) & (
            jnp.arange(len(trials), dtype=np.int32) < old.trial_count
        )
        lowest_score, index = lowest(jnp.where(counts, scores.score, jnp.inf))
        found = jax.tree.map(lambda values: values[index], (scores, trials))
        best, row = choose(lowest_score < run.best.score, found, (run.best, old.best_row))
        state = state.replace(best_row=row, best_fitness=best.score, leader=argmin(state.fitness))
        status = self._status(state, may_converge=~active)
        return self.logged(run.replace(state=state, status=status, best=best, seen=seen))

    def _status(self, state: State, may_converge: Array | None = None) -> Array:
        count = jnp.asarray(state.step_cost, state.nfev.dtype)
        converged = self.algorithm.converged(state)
        if self.tol is not None:
            converged |= self.tol_rule(state, self.tol)
        if may_converge is not None:
            converged &= may_converge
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
