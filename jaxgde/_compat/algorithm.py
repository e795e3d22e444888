"""The methods that `Algorithm` had in release 0.1, as forwards to what replaces them."""

import dataclasses
import functools
import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde._compat.warning import deprecated
from jaxgde.core.schedule import Schedule, Stage, stages_of
from jaxgde.core.state import State

if TYPE_CHECKING:
    from jaxgde.core.algorithm import Algorithm

_SCHEDULE = "the Schedule that loop_schedule returns"
_SCHEDULE_HOOKS = ["one_by_one", "shrinks", "restarts", "restart_due", "stages", "stage_of"]
_STEP_HOOKS = {
    "begin": "prepare",
    "trials": "propose",
    "advance": "update",
    "renewed": "prepare",
    "asking": "ask",
}


def _forward(module: str, name: str) -> Callable[..., Any]:
    """Return a method that calls the default of an `overridable` function, as `super()` needs."""

    def method(self: "Algorithm", *arguments: object, **options: object) -> object:
        if name in _STEP_HOOKS:
            deprecated(f"Algorithm.{name}", _STEP_HOOKS[name])
        function = getattr(importlib.import_module(f"jaxgde.{module}"), name)
        return inspect.unwrap(function)(self, *arguments, **options)

    vars(method)["forwards"] = name
    return method


# As a dataclass it declares `keeps_scores`, which stored fingerprints therefore leave out.
@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class ReleasedMethods:
    """A subclass that overrides one of the old hooks gets a schedule that follows it."""

    begin = _forward("core.step", "begin")
    trials = _forward("core.step", "trials")
    advance = _forward("core.step", "advance")
    renewed = _forward("core.step", "renewed")
    asking = _forward("optimize.ask_tell", "asking")
    rescored = _forward("ranking.rescoring", "rescored")
    for_constraints = _forward("ranking.constrained", "for_constraints")
    for_noise = _forward("ranking.noisy", "for_noise")
    keeps_scores: ClassVar[bool] = True

    def __init_subclass__(cls: Any, **options: object) -> None:
        super().__init_subclass__(**options)
        successors = dict(_STEP_HOOKS)
        if set(_SCHEDULE_HOOKS) & set(vars(cls)) and "loop_schedule" not in vars(cls):
            successors |= dict.fromkeys(_SCHEDULE_HOOKS, _SCHEDULE)
            inherited = cls.loop_schedule
            cls.loop_schedule = functools.wraps(inherited)(lambda a: _following(a, inherited(a)))
        for name in successors.keys() & vars(cls):
            deprecated(f"Overriding Algorithm.{name}", successors[name])

    def __dir__(self) -> list[str]:
        """Keep these methods out of an editor's suggestions."""
        old = {name for name in vars(ReleasedMethods) if not _overrides(self, name)}
        return [name for name in super().__dir__() if name[0] == "_" or name not in old]

    @property
    def one_by_one(self) -> bool:
        return _own(self, "one_by_one").one_by_one

    @property
    def shrinks(self) -> bool:
        return _own(self, "shrinks").shrinks

    @property
    def restarts(self) -> bool:
        return _own(self, "restarts").restart_due is not None

    def restart_due(self, state: State) -> Array:
        due = _own(self, "restart_due").restart_due
        return jnp.zeros((), bool) if due is None else due(state)

    def stages(self) -> list[tuple[int, "Algorithm"]]:
        deprecated("Algorithm.stages", _SCHEDULE)
        return [(stage.rows, stage.algorithm) for stage in _own_stages(self)]

    def stage_of(self, state: State) -> Array | int:
        own = _own(self, "stage_of")
        if own.stages is None:
            return sum(jnp.asarray(state.size <= rows, np.int32) for rows, _ in self.stages()[1:])
        phase = own.phase(state)
        passed = [
            (phase > stage.phase) | ((phase == stage.phase) & (state.size <= stage.rows))
            for stage in _own_stages(self)
        ]
        return sum(jnp.asarray(each, np.int32) for each in passed) - 1


def _overrides(algorithm: object, name: str) -> bool:
    return getattr(type(algorithm), name, None) is not getattr(ReleasedMethods, name, None)


def _own(algorithm: Any, asked: str | None = None) -> Schedule:
    """Return the schedule without the overrides, which may themselves call these forwards."""
    if asked:
        deprecated(f"Algorithm.{asked}", _SCHEDULE)
    return inspect.unwrap(type(algorithm).loop_schedule)(algorithm)


def _own_stages(algorithm: Any) -> list[Stage]:
    return stages_of(dataclasses.replace(_own(algorithm), shrinks=algorithm.shrinks), algorithm)


def _following(algorithm: Any, inherited: Schedule) -> Schedule:
    changes = {
        "one_by_one": algorithm.one_by_one,
        "shrinks": algorithm.shrinks,
        "restart_due": algorithm.restart_due if algorithm.restarts else None,
    }
    if _overrides(algorithm, "stages") or _overrides(algorithm, "stage_of"):
        changes["phase"] = algorithm.stage_of
        changes["stages"] = lambda: [
            Stage(rows, own, k) for k, (rows, own) in enumerate(algorithm.stages())
        ]
    return dataclasses.replace(inherited, **changes)
