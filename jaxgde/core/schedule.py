"""How an algorithm's steps are arranged: their size, and what happens between them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from jax import Array

from jaxgde.core.state import State
from jaxgde.core.types import Numbers

if TYPE_CHECKING:
    from jaxgde.core.base_algorithm import BaseAlgorithm

_VECTOR = 16  # a stage's rows fill whole vectors
#: The phase of a stage that serves them all.
ANY_PHASE = -1


class Refresh(NamedTuple):
    """Costly work that an algorithm does only every few steps, such as an eigendecomposition.

    It is done after a population's first step, and periodically from then on.

    Attributes:
        period: A function of the state that gives the number of steps between two refreshes.
        apply: A function that takes the state and returns it refreshed.
    """

    period: Callable[[State], int | Array]
    apply: Callable[[State], State]

    def within(self, field: str) -> "Refresh":
        """Adapt this refresh for an algorithm that wraps the one it belongs to.

        Args:
            field: The field of the wrapper's memory, a named tuple, that holds the inner
                algorithm's memory.

        Returns:
            A refresh that works on that field.
        """

        def apply(state: State) -> State:
            new = self.apply(state.within(field))
            return new.replace(memory=state.memory._replace(**{field: new.memory}))

        return Refresh(lambda state: self.period(state.within(field)), apply)


class Stage(NamedTuple):
    """A loop of its own. A run steps in the smallest stage of its phase that holds its members.

    Attributes:
        rows: The length of its arrays.
        algorithm: What steps in it.
        phase: The value of `Schedule.phase` that it serves.
        saves: The unused rows that it spares, per evaluation of the budget. It is compiled only
            for a search that is long enough to repay that; infinity means always.
    """

    rows: int
    algorithm: "BaseAlgorithm"
    phase: int = 0
    saves: float = math.inf


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """How an algorithm's steps are arranged. `Algorithm.loop_schedule` returns one.

    By default the population has a fixed size, and every step makes one trial for each member.

    Attributes:
        one_by_one: Whether a step makes a single trial.
        shrinks: Whether `update` lowers `state.live`, the number of members in use.
        spares: Whether `update` sets `state.spared`, so that the next step makes fewer trials than
            there are members. It needs `shrinks`.
        restart_due: A function of the state that tells whether to go on with a new population.
        refresh: Costly work to do every few steps.
        phase: For an algorithm that goes through phases with different code, a function of the
            state that gives the number of its phase.
        stages: A function that lists the loops to compile, each for one phase and population size.
            None gives one loop, and smaller ones too if the population shrinks.
        gradient_cost: If above 0, `update` gets the trials' gradients as its notes, and a trial
            counts as this many evaluations.
    """

    one_by_one: bool = False
    shrinks: bool = False
    spares: bool = False
    restart_due: Callable[[State], Array] | None = None
    refresh: Refresh | None = None
    phase: Callable[[State], Array | int] = lambda state: 0
    stages: Callable[[], Sequence[Stage]] | None = None
    gradient_cost: int = 0


def stages_of(
    schedule: Schedule, algorithm: "BaseAlgorithm", least_saving: float = 0
) -> list[Stage]:
    """Return the loops of a configured algorithm that save at least so much, the largest first."""
    size = algorithm.capacity
    if schedule.stages is not None:
        offered = list(schedule.stages())
    else:
        offered = [Stage(size, algorithm)]
        # Shrinking linearly, a population makes log(a / b) / size generations per evaluation while
        # it goes from a members to b.
        shares = [
            (1 / 3, 2 / 3 * math.log(size / 12)),
            (0.6, 0.25),
            (0.1, 0.2 * math.log(size / 40)),
            (0.2, 0.09),
            (0.8, 0.06),
            (0.45, 0.045),
            (_VECTOR / size, 0.1 - _VECTOR / size),
        ]
        for share, saves in shares if schedule.shrinks else []:
            offered.append(Stage(round(size * share) // _VECTOR * _VECTOR, algorithm, 0, saves))
    kept: dict[tuple[int, int], Stage] = {}
    for stage in offered:
        if stage.rows and stage.saves >= least_saving:
            kept.setdefault((stage.phase, -stage.rows), stage)
    return [kept[key] for key in sorted(kept)]


def for_all_phases(stages: list[Stage], algorithm: "BaseAlgorithm") -> list[Stage]:
    """Replace the stages of several phases by some in which runs of every phase step together."""
    largest = sorted({stage.phase: stage.rows for stage in reversed(stages)}.values())
    if len(largest) == 1:
        return stages
    optional = (stage.rows for stage in stages if stage.saves < math.inf)
    sizes = {largest[-1], *(rows for rows in optional if rows >= largest[-2])}
    return [Stage(rows, algorithm, ANY_PHASE) for rows in sorted(sizes, reverse=True)]


def serves(own: int, phase: Numbers) -> Numbers:
    """Tell whether a stage of the phase `own` serves runs in some phases."""
    return (phase == own) | (own == ANY_PHASE)


def floor_of(stage: Stage, among: Sequence[Stage]) -> int:
    """Return the size at which a run leaves a stage for a smaller one."""
    return max((s.rows for s in among if s.phase == stage.phase and s.rows < stage.rows), default=0)
