"""Whose turn it is in a portfolio: when a phase ends, which comes next, and where that starts."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgde.algorithms.phase import Phase
from jaxgde.core.state import Budget, State
from jaxgde.core.tree import choose
from jaxgde.operators.stalling import margin
from jaxgde_kernels.ranking import argmin

_TOL = 1e-13
# The share of the budget over which a phase's `pace` is measured.
_STRETCH = 0.035
# A phase that `gives_up` does so when it trails by this many times its recent variation.
_HOPELESS = 30
# A phase that improves the best value by this share has found a new basin. Its `again` then counts
# so many times.
_NEW_BASIN, _FAVOUR = 1e-9, 8
# The chance that a "mixed" start keeps a coordinate of the best point.
_KEPT = 0.6


class Turn(NamedTuple):
    """The phase in progress, and what came before it."""

    number: Array
    first_step: Array
    first_nfev: Array
    budget: Budget
    epoch: Array  # as its algorithm sees it
    before: Array  # the best value when it began
    record: Array  # its own best value
    since: Array  # its step at which that last improved
    variation: Array
    mark: Array  # its best value when the last stretch began
    ended: Array
    spent: Array  # the evaluations of each phase's earlier turns
    finder: Array  # the phase that found the best point
    favourite: Array  # and the one that found its basin
    groups: Array | None = None  # each variable's group, if any phase searches them apart
    group: Array | None = None  # the group whose turn it is, or -1 for all variables

    def of(self, values: Sequence[ArrayLike] | np.ndarray) -> Array:
        """Pick this phase's entry from a list with one for each."""
        return jnp.asarray(values)[self.number]

    @property
    def free(self) -> Array | None:
        """Which variables this turn may change, or None if every turn may change all."""
        return None if self.group is None else (self.groups == self.group) | (self.group < 0)

    def confined(self, rows: Array, best: Array) -> Array:
        """Give rows the best point's coordinates in the variables that are not free."""
        if (free := self.free) is None:
            return rows
        return jnp.where(jnp.pad(free, (0, len(best) - len(free)))[None], rows, best[None])


def first(phases: Sequence[Phase], state: State) -> Turn:
    """Return the turn with which a run begins."""
    zero, spent = jnp.zeros((), np.int32), jnp.zeros(len(phases), state.fitness.dtype)
    turn = _begun(state, zero, spent, zero, zero)
    if any(phase.start == "group" for phase in phases):
        turn = turn._replace(groups=jnp.zeros(state.space.dim, np.int32), group=zero - 1)
    return _budgeted(phases, turn, state)


def following(phases: Sequence[Phase], last: Turn, state: State) -> Turn:
    """Go to the next phase of the list; after that, to the one that is furthest below its share."""
    spent = last.spent.at[last.number].add((state.nfev - last.first_nfev).astype(last.spent.dtype))
    gained = state.best_fitness + margin(state.best_fitness, _NEW_BASIN) < last.before
    explores = last.of([phase.start in ("anywhere", "mixed", "group") for phase in phases])
    favourite = jnp.where(gained & explores, last.number, last.favourite)
    shares = jnp.asarray([phase.again for phase in phases]).at[favourite].multiply(_FAVOUR)
    index, apart = np.arange(len(phases)), np.array([p.start == "group" for p in phases])
    highest = 0 if last.groups is None else jnp.max(last.groups)
    usable = ~apart | (index == index[-1]) | (highest > 0)
    behind = argmin(jnp.where(usable & (shares > 0), spent / shares, jnp.inf))
    repeated = jnp.where(jnp.any(usable & (shares > 0)), behind, index[-1])
    listed = jnp.min(jnp.where(usable & (index > last.number), index, index[-1]))
    number = jnp.where(spent[-1] > 0, repeated, listed).astype(np.int32)
    turn = _begun(state, number, spent, last.finder, favourite)
    if last.group is not None:
        stays = (last.group >= 0) & (last.group < highest)
        group = jnp.where(stays, last.group + 1, turn.of(apart.astype(np.int32) - 1))
        number = jnp.where(stays, last.number, number)
        turn = turn._replace(number=number, groups=last.groups, group=group)
    return _budgeted(phases, turn, state)


def _share(phases: Sequence[Phase], turn: Turn) -> Array:
    """Return the most that a turn may spend, as a share of the run's budget."""
    share, free = turn.of([phase.share for phase in phases]), turn.free
    return share if free is None else share * jnp.mean(free, dtype=turn.spent.dtype)


def _budgeted(phases: Sequence[Phase], turn: Turn, state: State) -> Turn:
    share, leaves = _share(phases, turn), turn.of([phase.leaves for phase in phases])
    share = jnp.where(leaves > 0, jnp.minimum(share, (1 - leaves) * (1 - state.spent)), share)

    def allowed(whole: Array, used: Array) -> Array:
        left, wanted = whole - used, jnp.ceil(share * whole.astype(turn.spent.dtype))
        fits = wanted < left.astype(turn.spent.dtype)
        return jnp.where(fits, wanted.astype(whole.dtype), left).clip(1)

    generations = allowed(state.budget.generations, state.step)
    evaluations = allowed(state.budget.evaluations, state.nfev)
    return turn._replace(budget=Budget(generations=generations, evaluations=evaluations))


def _begun(state: State, number: Array, spent: Array, finder: Array, favourite: Array) -> Turn:
    zero = jnp.zeros((), spent.dtype)
    return Turn(
        number=number,
        first_step=state.step,
        first_nfev=state.nfev,
        budget=state.budget,
        epoch=jnp.arange(2, dtype=spent.dtype),
        before=state.best_fitness,
        record=zero + jnp.inf,
        since=0 * state.step,
        variation=zero,
        mark=zero + jnp.inf,
        ended=jnp.zeros((), bool),
        spent=spent,
        finder=finder,
        favourite=favourite,
    )


def epoch(phases: Sequence[Phase], turn: Turn, state: State) -> Array:
    """Return the shares of the run's budget between which a new population lasts.

    Equality constraints tighten over them. A search that keeps no scores, such as a Gaussian, has
    no length of its own: its epoch lies in the past, and it is held to the constraints at once.
    """
    lasts = turn.of([phase.own.keeps_scores for phase in phases])
    end = jnp.minimum(state.spent + _share(phases, turn), 1)
    return jnp.where(lasts, jnp.stack([state.spent, end]), -1)


def placed(phases: Sequence[Phase], turn: Turn, state: State) -> State:
    """Move a population that was drawn anywhere to where a phase starts."""
    best, space, rows = state.best_row, state.space, state.population
    at_best = turn.of([phase.start in ("best", "resume") for phase in phases])
    if space.outer is not None:  # it may have been drawn at any scale
        space = choose(at_best, space.around(best, space.own_scale(best)), space)
    mixed = turn.of([phase.start == "mixed" for phase in phases])
    kept = mixed & state.random("mix").chance(_KEPT, rows.shape)
    kept |= (at_best & (state.rows == 0))[:, None]
    rows = turn.confined(jnp.where(kept, best[None], rows), best)
    return state.replace(space=space, population=rows)


def watched(phases: Sequence[Phase], state: State, view: State, restarts: bool) -> Turn:
    """Note a step, given the run's state before it and that of the phase's algorithm after it.

    An algorithm that `restarts` by itself deals with a population whose values agree.
    """
    turn, best = state.memory.turn, view.fitness[view.leader]
    # A first population may hold the best point so far, which is no achievement of this phase.
    own = jnp.where(view.step > 1, best, jnp.inf)
    improved = own + margin(own, _TOL) < turn.record
    record, since = choose(improved, (own, view.step), (turn.record, turn.since))
    variation = jnp.nan_to_num(view.spread + jnp.abs(turn.record - own), nan=0, posinf=0)
    variation = jnp.maximum(variation, 0.7 * turn.variation)

    later = state.replace(step=state.step + 1, counted=state.nfev + state.trial_count)
    stretch_ends = state.spent // _STRETCH < later.spent // _STRETCH
    pace = turn.of([phase.pace for phase in phases])
    slow = stretch_ends & (pace > 0) & (turn.mark - record < pace * jnp.abs(record))
    failed = (view.spent >= turn.of([phase.trial for phase in phases])) & (record > turn.before)
    behind = record - view.best_fitness > _HOPELESS * variation
    stalled = slow | failed | (behind & turn.of([phase.gives_up for phase in phases]))
    stalled |= view.step - since > turn.of([np.int32(p.patience or 2**31 - 1) for p in phases])
    stalled |= not restarts and view.spread <= margin(record, _TOL)
    return turn._replace(
        record=record,
        since=since,
        variation=variation,
        mark=jnp.where(stretch_ends, record, turn.mark),
        ended=(view.spent >= 1) | (stalled & (view.step > 2)),
        finder=jnp.where(best < view.best_fitness, turn.number, turn.finder),
    )
