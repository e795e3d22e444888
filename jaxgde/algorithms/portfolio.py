"""Algorithms that take turns within one run."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.algorithms import turns
from jaxgde.algorithms.grouping import DifferentialGrouping
from jaxgde.algorithms.phase import Phase, adapted, configured
from jaxgde.algorithms.turns import Turn
from jaxgde.core import checks
from jaxgde.core.base_algorithm import Rescore
from jaxgde.core.schedule import Refresh, Schedule, Stage, stages_of
from jaxgde.core.space import Space
from jaxgde.core.state import State
from jaxgde.core.tree import choose, static
from jaxgde.core.types import Limit, Numbers, PyTree
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.protocol.traits import Traits
from jaxgde_kernels.fusion import branch
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import argmin

T = TypeVar("T")

MOST_PHASES = 32


class _Memory(NamedTuple):
    turn: Turn
    own: tuple[PyTree, ...]  # that of each kind


class _Kind(NamedTuple):
    """The phases whose algorithms differ only in numbers, and so share their code."""

    numbers: list[int]
    algorithm: Algorithm  # the first one's


class Portfolio(Algorithm):
    """Runs a list of phases, one after another, and keeps the best point.

    `Result.paths["phase"]` tells which phase ran when, and `paths["finder"]` which one had found
    the best point by then. Both count from 0. `pop_size` is the largest population, and that of any
    phase whose size is not given.

    Attributes:
        phases: Up to 32 of `Phase`. Those that use the same algorithm share compiled code.

    Examples:
        >>> import jaxgde
        >>> phases = [jaxgde.Phase("ma-es", share=0.1), jaxgde.Phase("rdex")]
        >>> problem = jaxgde.problems.get("rastrigin", 3, shift=1)
        >>> result = jaxgde.minimize(problem, algorithm=jaxgde.Portfolio(phases), max_evals=9000)
        >>> result.paths["phase"][[0, -1]].tolist()
        [0.0, 1.0]
    """

    phases: Sequence[Phase] = dataclasses.field(default=(), kw_only=False)
    # In a stage, the kind that steps there, and that algorithm's own phase.
    _loop: tuple[int, int] | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        phases = self.phases
        if not isinstance(phases, list | tuple) or not all(isinstance(p, Phase) for p in phases):
            raise TypeError(f"phases={phases!r:.200}: give a list of jaxgde.Phase.")
        checks.whole("The number of phases", len(phases), 0, MOST_PHASES)
        for phase in itertools.takewhile(
            lambda p: not isinstance(p.own, DifferentialGrouping), phases
        ):
            if phase.start == "group":
                raise ValueError(
                    'start="group" needs groups. Put Phase(jaxgde.DifferentialGrouping()) before it.'
                )
        vars(self)["phases"] = tuple(phases)

    @property
    def first_count(self) -> int:
        return self.phases[0].drawn

    def for_problem(self, traits: Traits) -> Algorithm:
        if traits.noisy:
            raise ValueError(
                "A Portfolio cannot be used with noisy=True: it would keep the luckiest phase's "
                "point. Use one algorithm, or 'auto'."
            )
        if traits.objectives > 1:
            return self  # which the ranking refuses
        return self.replace(phases=[adapted(each, traits) for each in self.phases])

    def configured(
        self, space: Space, generations: Limit, max_evals: Limit, x0: Numbers | None
    ) -> Algorithm:
        if not self.phases:
            raise ValueError("phases=[]: give a Portfolio at least one jaxgde.Phase.")
        phases = [
            configured(each, self, space, (generations, max_evals), None if k else x0)
            for k, each in enumerate(self.phases)
        ]
        largest = max(each.drawn for each in phases)
        if largest > (self.pop_size or largest):
            raise ValueError(
                f"pop_size={self.pop_size} is too small for a phase of {largest} members. "
                f"Use at least {largest}, or leave it out."
            )
        sized = self.replace(phases=_sharing(phases), pop_size=self.pop_size or largest)
        return Algorithm.configured(sized, space, generations, max_evals, x0)

    def loop_schedule(self) -> Schedule:
        return Schedule(
            shrinks=True,
            spares=any(each.algorithm.loop_schedule().spares for each in self._stepping),
            restart_due=self._restart_due,
            refresh=self._refresh(),
            phase=self._loop_number,
            stages=self._stages,
        )

    def prepare(self, state: State) -> State:
        old, kinds = state.memory, range(len(self._kinds))
        if old is None:
            turn = turns.first(self.phases, state)
            memory, members = _Memory(turn, (None,) * len(kinds)), (None,) * len(kinds)
            state = state.replace(memory=memory, members=members)
        else:  # the phase has ended, or its algorithm restarts within it
            following = turns.following(self.phases, old.turn, state)
            begun = turns.placed(self.phases, following, state)
            turn, state = choose(old.turn.ended, (following, begun), (old.turn, state))
            state = state.replace(memory=old._replace(turn=turn))
        begins = turn.first_step == state.step
        start = jnp.where(begins, 0, self._view(state, 0).spent)
        turn = turn._replace(epoch=jnp.stack([start, jnp.ones_like(start)]))
        state = state.replace(
            memory=state.memory._replace(turn=turn),
            live=turn.of([np.int32(each.drawn) for each in self.phases]),
            epoch=turns.epoch(self.phases, turn, state),
        )
        made = [self._prepared(state, kind, begins, old is None) for kind in kinds]
        parts = {
            "memory": _Memory(turn, tuple(each.memory for each in made)),
            "members": tuple(each.members for each in made),
        }
        new = made[0].replace(**parts)
        for kind in kinds[1:]:
            new = choose(self._kind(state) == kind, made[kind].replace(**parts), new)
        return new

    def informed(self, state: State, rows: Array, scores: Array) -> State:
        new = self._algorithm(state, 0).informed(self._view(state, 0), rows, scores)
        return self._whole(state, 0, new)

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        def propose(kind: int) -> tuple[Array, PyTree]:
            # With a copy, a kind draws the same numbers whichever others are traced before it.
            view = self._view(state, kind)
            trials, notes = self._algorithm(state, kind).propose(view, copy.copy(rng))
            if any(self.phases[number].start == "group" for number in self._kinds[kind].numbers):
                trials = state.memory.turn.confined(trials, state.best_row)
            return jnp.vstack([trials, state.population[len(trials) :]]), blanks | {kind: notes}

        # Branches must return the same structure, so each needs blank notes for the others.
        blanks: dict[int, PyTree] = {}
        for kind in range(len(self._kinds)) if self._loop is None else ():
            shapes = jax.eval_shape(functools.partial(propose, kind))
            blanks[kind] = jax.tree.map(jnp.zeros_like, shapes[1][kind])
        return self._by_kind(state, propose)

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        def update(kind: int) -> State:
            algorithm, view = self._algorithm(state, kind), self._view(state, kind)
            rows = len(view.fitness)
            new = algorithm.update(view, trials[:rows], fitness[:rows], notes[kind])
            counted = view.nfev + view.trial_count if view.counted is not None else None
            new = new.replace(leader=argmin(new.fitness), step=view.step + 1, counted=counted)
            restarts = algorithm.loop_schedule().restart_due is not None
            turn = turns.watched(self.phases, state, new, restarts)
            room = state.budget.evaluations - state.nfev - state.trial_count >= self.capacity
            turn = turn._replace(ended=(turn.ended | algorithm.converged(new)) & room)
            if isinstance(algorithm, DifferentialGrouping) and turn.groups is not None:
                turn = turn._replace(groups=algorithm.groups(new))
            whole = self._whole(state, kind, new)
            live = jnp.minimum(whole.size, self._size(state))
            return whole.replace(memory=whole.memory._replace(turn=turn), live=live)

        return self._by_kind(state, update)

    def rescored(self, state: State, rescore: Rescore) -> State:
        def rescored(kind: int) -> State:
            new = self._algorithm(state, kind).rescored(self._view(state, kind), rescore)
            return self._whole(state, kind, new)

        new = self._by_kind(state, rescored)
        turn = new.memory.turn._replace(record=jnp.min(new.fitness))
        return new.replace(memory=new.memory._replace(turn=turn))

    def paths(self, state: State) -> dict[str, Array]:
        turn, size = state.memory.turn, jnp.asarray(state.size / self.capacity)
        return {"phase": turn.number, "finder": turn.finder, "size": size}

    @functools.cached_property
    def _kinds(self) -> list[_Kind]:
        kinds: dict[object, _Kind] = {}
        for number, phase in enumerate(self.phases):
            kinds.setdefault(_code(phase.own), _Kind([], phase.own)).numbers.append(number)
        return list(kinds.values())

    @property
    def _stepping(self) -> list[_Kind]:
        return self._kinds if self._loop is None else [self._kinds[self._loop[0]]]

    def _kind(self, state: State) -> Array:
        owners = {number: k for k, kind in enumerate(self._kinds) for number in kind.numbers}
        return state.memory.turn.of([np.int32(owners[number]) for number in sorted(owners)])

    def _size(self, state: State) -> Array:
        return state.memory.turn.of([np.int32(each.own_size) for each in self.phases])

    def _by_kind(self, state: State, way: Callable[[int], T], kind: int = 0) -> T:
        """Go the way of the kind whose turn it is."""
        if self._loop is not None:
            return way(self._loop[0])
        if kind == len(self._kinds) - 1:
            return way(kind)
        later = functools.partial(self._by_kind, state, way, kind + 1)
        return branch(self._kind(state) == kind, lambda: way(kind), later)

    def _algorithm(self, state: State, kind: int) -> Algorithm:
        """Return a kind's algorithm, with the numbers of the phase whose turn it is."""
        numbers, algorithm = self._kinds[kind]
        for number in numbers[1:]:
            algorithm = choose(
                state.memory.turn.number == number, self.phases[number].own, algorithm
            )
        if self._loop is None:
            return algorithm
        stages = stages_of(algorithm.loop_schedule(), algorithm, -np.inf)
        return next(s.algorithm for s in stages if s.phase == self._loop[1])  # type: ignore[return-value]

    def _view(self, state: State, kind: int) -> State:
        """Return the state as a kind's algorithm sees it: as a run that began with the phase."""
        turn, algorithm = state.memory.turn, self._kinds[kind].algorithm
        shrinks = algorithm.loop_schedule().shrinks
        return state.replace(
            memory=state.memory.own[kind],
            members=state.members[kind],
            live=state.live if shrinks else None,
            counted=state.nfev - turn.first_nfev if shrinks else None,
            step=state.step - turn.first_step,
            born=state.born - turn.first_step,
            epoch=turn.epoch,
            budget=turn.budget,
            first_size=self._size(state),
        ).resized(min(len(state.fitness), algorithm.capacity))

    def _whole(self, state: State, kind: int, view: State) -> State:
        """Put a changed view back into the state that it was made from."""
        live, view = jnp.asarray(view.size, np.int32), view.resized(len(state.fitness))
        return state.replace(
            population=view.population,
            fitness=view.fitness,
            leader=view.leader,
            space=view.space,
            live=live,
            spared=view.spared,
            memory=state.memory._replace(own=_with(state.memory.own, kind, view.memory)),
            members=_with(state.members, kind, view.members),
        )

    def _prepared(self, state: State, kind: int, begins: Array, first: bool) -> State:
        """Return the state as it is if it is a kind's turn, with only that kind's memory and members."""
        algorithm, view = self._algorithm(state, kind), self._view(state, kind)
        new = algorithm.prepare(view.replace(memory=None, members=None))
        if not first:
            if algorithm.loop_schedule().restart_due is not None:
                new = choose(begins, new, algorithm.prepare(view))
            else:  # without a box, what it learnt was in units that have changed
                resumes = [p.start == "resume" and state.space.outer is None for p in self.phases]
                keeps = (self._kind(state) != kind) | state.memory.turn.of(resumes)
                new = new.replace(memory=choose(keeps, view.memory, new.memory))
        whole = self._whole(state, kind, new)
        return whole.replace(memory=whole.memory.own[kind], members=whole.members[kind])

    def _restart_due(self, state: State) -> Array:
        due = state.memory.turn.ended
        for kind, (_, algorithm) in enumerate(self._kinds):
            if algorithm.loop_schedule().restart_due is not None:
                own = self._schedule(state, kind).restart_due(self._view(state, kind))  # type: ignore[misc]
                due |= own & (self._kind(state) == kind)
        return due

    def _schedule(self, state: State, kind: int) -> Schedule:
        return self._algorithm(state, kind).loop_schedule()

    def _refresh(self) -> Refresh | None:
        if not any(each.algorithm.loop_schedule().refresh for each in self._stepping):
            return None

        def period(state: State, kind: int) -> Array | int:
            refresh = self._schedule(state, kind).refresh
            every = refresh.period(self._view(state, kind)) if refresh else 1
            return every if self._loop else jnp.asarray(every, np.int32)

        def apply(state: State, kind: int) -> State:
            refresh = self._schedule(state, kind).refresh
            if refresh is None:
                return state
            return self._whole(state, kind, refresh.apply(self._view(state, kind)))

        return Refresh(
            lambda state: self._by_kind(state, functools.partial(period, state)),
            lambda state: self._by_kind(state, functools.partial(apply, state)),
        )

    @functools.cached_property
    def _own_stages(self) -> list[list[Stage]]:
        """Each kind's own stages, and one for each smaller size of its phases."""
        found = []
        for numbers, algorithm in self._kinds:
            stages = stages_of(algorithm.loop_schedule(), algorithm, -np.inf)
            for phase in (self.phases[number] for number in numbers):
                rows, most = phase.own_size, algorithm.capacity
                if phase.resizes and not any(rows <= s.rows < 1.5 * rows for s in stages):
                    stages.append(Stage(rows, algorithm, 0, most / rows - 1))
            found.append(stages)
        return found

    @property
    def _first_loops(self) -> list[int]:
        counts = [1 + max(stage.phase for stage in own) for own in self._own_stages]
        return [0, *itertools.accumulate(counts)]

    def _loop_number(self, state: State) -> Array:
        firsts, kind = self._first_loops, self._kind(state)
        number = jnp.asarray(np.array(firsts, np.int32))[kind]
        for k in np.flatnonzero(
            np.diff(firsts) > 1
        ).tolist():  # an algorithm with phases of its own
            number += jnp.where(kind == k, self._schedule(state, k).phase(self._view(state, k)), 0)
        return number

    def _stages(self) -> list[Stage]:
        return [
            Stage(
                stage.rows,
                self.replace(_loop=(kind, stage.phase)),
                self._first_loops[kind] + stage.phase,
                stage.saves,
            )
            for kind, own in enumerate(self._own_stages)
            for stage in own
        ]


def _code(algorithm: Algorithm) -> object:
    """Return what decides an algorithm's compiled code."""
    leaves, structure = jax.tree.flatten(algorithm)
    return structure, tuple(map(np.shape, leaves))


def _sharing(phases: list[Phase]) -> list[Phase]:
    """Give one `pop_size` to the algorithms that can then share their code."""

    def code(phase: Phase) -> object:
        return _code(phase.own.replace(pop_size=None) if phase.resizes else phase.own)

    largest = [max(other.drawn for other in phases if code(other) == code(each)) for each in phases]
    return [
        p.replace(algorithm=p.own.replace(pop_size=n)) for p, n in zip(phases, largest, strict=True)
    ]


def _with(parts: tuple[PyTree, ...], index: int, part: PyTree) -> tuple[PyTree, ...]:
    return *parts[:index], part, *parts[index + 1 :]
