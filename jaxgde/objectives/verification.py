"""The last word is the user's function: what a search saw is compared with a direct call."""

import operator
import warnings
from collections.abc import Callable, Iterator
from typing import TypeAlias, cast

import jax
import numpy as np
from jax import Array

from jaxgde.core.objective import Measurement, Request
from jaxgde.core.outcome import Outcome, Status
from jaxgde.core.search import Search
from jaxgde.core.types import Numbers
from jaxgde.objectives.direct_call import DirectCall
from jaxgde.objectives.objective import Objective
from jaxgde.runtime.devices import under_mesh

# A value may be off by this many times the least that it changes when the point moves.
_SENSITIVITY = 64
# That least change is looked for in so many moves, from the last bit up to this share of the box.
_MOVES, _LONGEST_MOVE = 13, 1e-3
# A gap above this share of what the longest move changes is a step. It is looked for along each
# variable, or along so many groups of them.
_STEP_SHARE, _MOST_GROUPS = 0.01, 64
_SAMPLED_PROBLEMS = 8


class MismatchWarning(RuntimeWarning):
    """Warns that calling the objective at a run's best point gives another value than the run saw.

    The usual cause is an objective that depends on something besides its arguments and data. The
    run gets `Status.MISMATCH`.
    """


class Verifier:
    """Compares a search's values with those of the functions that it was traced from."""

    def __init__(self, given: Objective, ready: Search[Objective]) -> None:
        pairs = zip(given.functions, ready.objective.functions, strict=True)
        self._calls = [DirectCall(*pair) for pair in pairs]
        self._objective, self._search = given.with_functions(self._calls), ready

    @classmethod
    def of(cls, given: Search[Objective], ready: Search[Objective]) -> "Verifier | None":
        """Return a verifier, unless a second call would differ, be noticed or need a mesh."""
        objective = ready.objective
        if objective.calls_python or objective.noisy or under_mesh():
            return None
        if any(
            each.frozen or "shard_map" in each.survey.primitives for each in objective.functions
        ):
            return None
        return cls(given.objective, ready)

    def prepare(self) -> None:
        """Compile what the comparisons need."""
        space = self._search.space
        for call in self._calls:
            call.prepare(space.points(np.asarray(space.lower / 2 + space.upper / 2)[None])[0])

    def confirms(self, rows: np.ndarray, scores: np.ndarray) -> bool:
        """Tell whether some members' scores are right, as far as they tell values and violations."""
        search = self._search
        value, violation = search.signed(search.ranking.decode(cast(Array, scores)))[:2]
        violation = violation if self._objective.constraints else None
        if violation is not None:  # a ranking may count a small one as none
            violation = np.where(violation > 0, violation, np.inf)
        return self.agrees(search.space.points(rows), Measurement(value, violation))

    def agrees(self, points: np.ndarray, measured: Measurement) -> bool:
        """Tell whether some points were measured rightly."""
        return not self._wrong(points, measured)[0].any()

    def wrong_runs(self, result: Outcome) -> tuple[np.ndarray, Measurement]:
        """Mark the runs whose value or violation is wrong, and return the right ones."""
        runs, dim, shape = len(result.x), self._search.space.dim, self._search.ranking.shape
        points, values = np.reshape(result.x, (-1, dim)), np.reshape(result.fun, (-1, *shape))
        violation = np.repeat(result.violation, len(points) // runs)
        seen = Measurement(values, violation if self._objective.constraints else None)
        wrong, right = self._wrong(points, seen)
        worst = None if right.violation is None else right.violation.reshape(runs, -1).max(axis=1)
        values, points = right.value.reshape(result.fun.shape), right.points.reshape(result.x.shape)
        right = Measurement(values, worst, points=points)
        return np.any(wrong.reshape(runs, -1), axis=1), right

    def verified(self, result: Outcome) -> Outcome:
        """Give any run whose value is wrong the function's own, and a status that says so.

        A point that rounding puts on the other side of a step is moved back, by its last bits.
        """
        wrong, right = self.wrong_runs(result)
        if not np.array_equal(right.points, result.x):
            result = result.replace(x=right.points)
        if not wrong.any():
            return result
        first, fun = np.argmax(wrong), np.array(result.fun)
        warnings.warn(
            f"In {wrong.sum()} of {len(wrong)} runs, the search saw other numbers at x than the "
            f"functions give when they are called: fun={fun[first]!s:.80} for "
            f"{right.value[first]!s:.80}. These runs have failed, with Status.MISMATCH. "
            "Make the functions depend only on their "
            "arguments and data, give exact known values, and let any custom derivative return "
            "their own value. If all that holds, please report this.",
            MismatchWarning,
            stacklevel=4,
        )
        fun[wrong] = right.value[wrong]
        violation = result.violation if right.violation is None else right.violation
        search = self._search
        scores = search.ranking.overall(search.signed(right))
        return result.replace(
            fun=fun,
            violation=np.where(wrong, violation, result.violation),
            success=result.success & ~wrong,
            status=np.where(wrong, np.int32(Status.MISMATCH), result.status),
            score=np.where(wrong, np.nan_to_num(scores, nan=np.inf), result.score),
        )

    def _wrong(self, points: np.ndarray, measured: Measurement) -> tuple[np.ndarray, Measurement]:
        right, seen = self._objective.measure(Request(points)), _columns(measured)
        found, eps, moved = _columns(right), np.finfo(points.dtype).eps, points.copy()
        with np.errstate(invalid="ignore", over="ignore"):
            tolerance = eps**0.5 * np.abs(seen) + self._objective.noise
            tolerance += np.finfo(points.dtype).tiny / eps  # terms that underflow may be dropped
            wrong = ~_close(found, seen, tolerance)
            if len(rows := np.flatnonzero(wrong)):
                parts = points, found, seen, tolerance
                rounded, at_step = self._within_rounding(*(each[rows] for each in parts))
                wrong[rows] = ~rounded
                if len(rows := rows[at_step]):
                    across, agree = self._across_steps(*(each[rows] for each in parts))
                    moved[rows[agree]], wrong[rows[agree]] = across[agree], False
        if wrong.any() and any([call.doubt() for call in self._calls]):  # noqa: C419
            return self._wrong(points, measured)
        return wrong, right._replace(points=moved)

    def _across_steps(
        self, points: np.ndarray, found: np.ndarray, seen: np.ndarray, tolerance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move each variable by its last bits if that narrows the gap. Tell which gaps then close."""
        space, (count, dim) = self._search.space, points.shape
        units = np.array([space.units(each) for each in points])
        bits = 4 * np.finfo(points.dtype).eps * np.maximum(np.abs(points), units / 16)
        groups = np.arange(min(dim, _MOST_GROUPS))[:, None] == np.arange(dim) % _MOST_GROUPS
        moves = bits * (groups & np.asarray(space.continuous))[:, None]
        nearby = self._inside(np.array([points + way * moves for way in (0, 1, -1)]), points)
        gaps = np.abs(self._values(nearby[1:]) - seen)
        gains = np.nansum(np.abs(found - seen) - gaps - tolerance, axis=-1)
        ways = np.argmax(np.concatenate([0 * gains[:1], gains]), axis=0)  # by group and point
        group, row = np.arange(dim) % _MOST_GROUPS, np.arange(count)[:, None]
        across = nearby[ways[group].T, group, row, np.arange(dim)]
        return across, _close(self._values(across), seen, tolerance)

    def _within_rounding(
        self, points: np.ndarray, found: np.ndarray, seen: np.ndarray, tolerance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Allow for how coarsely the functions are rounded here, as a small sum of large terms is.

        Also mark the points whose gap is as large as a step.
        """
        space, eps = self._search.space, np.finfo(points.dtype).eps
        signs = np.random.RandomState(0).choice([-1, 1], points.shape)
        units = np.array([space.units(each) for each in points])
        moves = [share * units for share in np.geomspace(eps, _LONGEST_MOVE, _MOVES)]
        moves = [move * np.asarray(space.continuous) for move in (4 * eps * points, *moves)]
        moves.append(
            np.zeros(1) if space.integer is None else np.asarray(space.integer)[: space.dim]
        )
        nearby = np.array([points + way * signs * move for move in moves for way in (1, -1)])
        values = self._values(self._inside(nearby, points))
        changes = np.nan_to_num(np.abs(values - found), nan=0, posinf=0)
        least = np.nan_to_num(np.where(changes[:-2] > 0, changes[:-2], np.inf).min(0), posinf=0)
        tolerance = tolerance + _SENSITIVITY * np.maximum(least, changes[:2].max(0))
        tolerance += eps**0.5 * changes[-2:].max(0)  # whole numbers move only by whole steps
        # At the edge of its domain, a function may be finite on one side only.
        gaps = np.abs(np.concatenate([found[None], values[:4]]) - seen)
        rounded = (~np.isfinite(seen) | (gaps <= tolerance).any(axis=0)).all(axis=1)
        return rounded, np.any(gaps[0] > _STEP_SHARE * changes[-4:-2].max(0), axis=1)

    def _inside(self, nearby: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Undo the moves that leave the bounds."""
        space = self._search.space
        lower, upper = np.asarray(space.floor)[: space.dim], np.asarray(space.ceiling)[: space.dim]
        return np.where((nearby >= lower) & (nearby <= upper), nearby, points).astype(points.dtype)

    def _values(self, points: np.ndarray) -> np.ndarray:
        values = _columns(self._objective.measure(Request(points.reshape(-1, points.shape[-1]))))
        return values.reshape(*points.shape[:-1], -1)


class SampledVerifier:
    """Verifies the runs of a few among many problems. They share their code, and so its faults."""

    def __init__(self, verifier: Callable[[int], Verifier | None], problems: int) -> None:
        chosen = np.unique(np.linspace(0, problems - 1, _SAMPLED_PROBLEMS, dtype=int)).tolist()
        self._verifiers = {number: found for number in chosen if (found := verifier(number))}

    def wrong_runs(self, result: Outcome) -> tuple[np.ndarray, None]:
        """Like `Verifier.wrong_runs`, without the right values."""
        wrong = np.zeros(len(result.x), bool)
        for rows, verifier, own in self._samples(result):
            wrong[rows] = verifier.wrong_runs(own)[0]
        return wrong, None

    def verified(self, result: Outcome) -> Outcome:
        """Like `Verifier.verified`. If any of the sample is wrong, no problem's runs can be trusted."""
        if not self.wrong_runs(result)[0].any():
            return result
        for _, verifier, own in self._samples(result):
            verifier.verified(own)  # which warns
        failed = np.full_like(result.status, Status.MISMATCH)
        return result.replace(status=failed, success=np.zeros_like(result.success))

    def _samples(self, result: Outcome) -> Iterator[tuple[np.ndarray, Verifier, Outcome]]:
        for number, verifier in self._verifiers.items():
            rows = np.flatnonzero(result.problem == number)
            yield rows, verifier, jax.tree.map(operator.itemgetter(rows), result)


#: Checks the outcomes of a driver's runs.
RunVerifier: TypeAlias = Verifier | SampledVerifier


def _close(found: np.ndarray, seen: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    return np.all(~np.isfinite(seen) | (np.abs(found - seen) <= tolerance), axis=1)


def _columns(measured: Measurement) -> np.ndarray:
    parts: list[Numbers] = [each for each in measured[:2] if each is not None]
    return np.hstack([np.asarray(each, float).reshape(len(each), -1) for each in parts])
