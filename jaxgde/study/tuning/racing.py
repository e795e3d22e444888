"""Iterated racing, after López-Ibáñez et al. (2016), with every step a batch of one width.

A step runs all the settings that are left on one problem, with the same seeds. As settings are
dropped, the others get their lanes for further seeds.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

from jaxgde.runtime.driver import MAX_RUNS
from jaxgde.study.tuning.settings import Setting, Settings

#: Given a problem's number, some settings and run numbers, ranks the settings on each run.
Contest = Callable[[int, list[Setting], range], np.ndarray]

_LEAST_WIDTH, _MOST_WIDTH = 4, 256
_LEAST_STEPS, _STEPS_A_PROBLEM = 10, 1.25
_FIRST_TEST, _ALPHA = 4, 0.05
_ELITES, _LEAST_SURVIVORS = 5, 2
# The spread of new settings around a survivor, in sides of the cube, and its fall from race to race.
_SPREAD, _NARROWING = 0.15, 0.5
_NEW_OPTION = 0.3


@dataclasses.dataclass(eq=False)
class Entrant:
    """A setting, and how it fared. `entered` and `left` count the runs that had been spent by then."""

    setting: Setting
    point: np.ndarray
    race: int
    entered: int
    left: int = 0
    runs: int = 0
    refusal: str = ""  # why its values do not go together, if so


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How a budget is divided: into races, of steps that have at most `width` runs each."""

    total_runs: int
    races: int
    width: int

    @classmethod
    def of(cls, total_runs: int, fields: int, problems: int) -> "Schedule":
        """Give each race the steps to see every problem, and use more races for more fields."""
        steps = max(_LEAST_STEPS, math.ceil(_STEPS_A_PROBLEM * problems))
        if total_runs < (least := _LEAST_WIDTH * steps):
            raise ValueError(
                f"total_runs={total_runs} is too few to compare settings on {problems} problems. "
                f"Use at least {least}."
            )
        races = max(1, min(3 + int(math.log2(fields) / 2 + 0.25), total_runs // (2 * least)))
        return cls(total_runs, races, min(_MOST_WIDTH, total_runs // (races * steps)))


class Racing:
    """The races of one tuning. They depend only on the seed and on what the contests return."""

    def __init__(
        self,
        settings: Settings,
        schedule: Schedule,
        problems: int,
        seed: int,
        refusal: Callable[[Setting], str],
    ) -> None:
        """`refusal` says why a setting can run on no problem, and is empty if it can."""
        self._refusal = refusal
        self._settings, self._schedule, self._rng = settings, schedule, np.random.default_rng(seed)
        self._problems = itertools.cycle(self._rng.permutation(problems).tolist())
        self._several, self._tried = problems > 1, list[Entrant]()
        # No study reaches these run numbers, so its runs are fresh whatever its seed.
        self._next_run, self._spent = MAX_RUNS, 0

    def run(self, contest: Contest) -> list[Entrant]:
        """Return every setting that was tried: the winner, and then those that lasted longest."""
        every, field = self._tried, list[Entrant]()
        for race in range(self._schedule.races):
            field = field[: min(_ELITES, self._schedule.width // 2)]
            if not (field := field + self._drawn(race, field)):
                raise ValueError(f"None of the settings can run. {every[0].refusal}")
            end = self._schedule.total_runs * (race + 1) // self._schedule.races
            field = self._race(field, end, contest)
        return field + sorted(
            (e for e in every if e not in field), key=lambda each: -each.left * bool(each.runs)
        )

    def _race(self, field: list[Entrant], end: int, contest: Contest) -> list[Entrant]:
        """Step until so many runs are spent, and return the survivors, best first."""
        steps, means = list[np.ndarray](), np.zeros(len(field))
        while seeds := min(self._schedule.width, end - self._spent) // len(field):
            numbers = range(self._next_run, self._next_run + seeds)
            steps.append(contest(next(self._problems), [each.setting for each in field], numbers))
            self._next_run, self._spent = numbers.stop, self._spent + seeds * len(field)
            for each in field:
                each.runs, each.left = each.runs + seeds, self._spent
            kept = _not_clearly_worse(self._observed(steps))
            field, steps = list(itertools.compress(field, kept)), [step[kept] for step in steps]
            means = self._observed(steps).mean(axis=1)
        return [field[place] for place in np.argsort(means, kind="stable")]

    def _observed(self, steps: list[np.ndarray]) -> np.ndarray:
        """Return ranks among the survivors, a column for each independent observation.

        Seeds on one problem say little about the other problems, so they count as one.
        """
        ranks = [stats.rankdata(step, axis=0) for step in steps]
        return np.hstack([r.mean(axis=1, keepdims=True) if self._several else r for r in ranks])

    def _drawn(self, race: int, elites: list[Entrant]) -> list[Entrant]:
        """Fill the field with settings that differ from each other. One that was dropped may return."""
        found, wanted = list[Entrant](), self._schedule.width - len(elites)
        candidates = self._near(elites, race) if elites else self._anywhere()
        for setting, point in itertools.islice(candidates, 20 * wanted):
            if len(found) < wanted and all(each.setting != setting for each in elites + found):
                entrant = self._entrant(setting, point, race)
                found += [] if entrant.refusal else [entrant]
        return found

    def _entrant(self, setting: Setting, point: np.ndarray, race: int) -> Entrant:
        for each in self._tried:
            if each.setting == setting:
                return each
        spent, refusal = self._spent, self._refusal(setting)
        self._tried.append(Entrant(setting, point, race + 1, spent, spent, refusal=refusal))
        return self._tried[-1]

    def _anywhere(self) -> Iterator[tuple[Setting, np.ndarray]]:
        defaults, dim = self._settings.defaults, len(self._settings.variables)
        if (point := self._settings.point_of(defaults)) is not None:
            yield defaults, point
        sequence = stats.qmc.Halton(dim, rng=self._rng)
        while True:
            yield self._settings.at(point := sequence.random()[0]), point

    def _near(self, elites: list[Entrant], race: int) -> Iterator[tuple[Setting, np.ndarray]]:
        weights, spread = np.arange(len(elites), 0, -1), _SPREAD * _NARROWING ** (race - 1)
        # A field with few values must still reach its neighbours.
        levels = self._settings.levels
        spreads = [
            max(spread, 0.6 / len(levels[k]) if k in levels else 0)
            for k in self._settings.variables
        ]
        while True:
            parent = elites[self._rng.choice(len(elites), p=weights / weights.sum())].point
            moved = np.abs(self._rng.normal(parent, spreads))
            fresh, chance = self._rng.uniform(size=(2, len(parent)))
            option = np.where(chance < _NEW_OPTION, fresh, parent)
            point = np.where(self._settings.unordered, option, np.abs(1 - np.abs(1 - moved)))
            yield self._settings.at(point), point


def _not_clearly_worse(ranks: np.ndarray) -> np.ndarray:
    """Mark the rows that a one-sided paired t-test does not put behind the best."""
    count, order = ranks.shape[1], np.argsort(ranks.mean(axis=1), kind="stable")
    if count < _FIRST_TEST:
        return np.ones(len(ranks), bool)
    behind = ranks - ranks[order[0]]
    margin = stats.t.isf(_ALPHA, count - 1) * behind.std(axis=1, ddof=1) / math.sqrt(count)
    kept = behind.mean(axis=1) <= margin
    kept[order[:_LEAST_SURVIVORS]] = True
    return kept
