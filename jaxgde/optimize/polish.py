"""Local refinement of a search's result, which never makes it worse."""

import contextlib
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core import cut_short
from jaxgde.core.objective import Measurement, Request
from jaxgde.core.outcome import Outcome, Status
from jaxgde.core.ranking import Ending
from jaxgde.core.search import Search
from jaxgde.core.tree import choose
from jaxgde.core.types import Numbers
from jaxgde.objectives.constraints import Constraint
from jaxgde.objectives.objective import Objective
from jaxgde.operators.projection import projected
from jaxgde_kernels.fusion import once

_MOST_STEPS = 500
_LEAST_FOR_SLIDING = 20
_NUDGE = 1e-3


def polish(search: Search[Objective], result: Outcome, allowance: Numbers) -> Outcome:
    """Refine one run by L-BFGS on autodiff gradients.

    The variables are the angles of x = centre + radius * sin(angle), so no step leaves the box.
    Without a box they are the changes to x, each in proportion to its size.
    With constraints it follows an augmented Lagrangian, and ends with a step onto them.
    """
    from jaxgde.optimize.descent import descend, lbfgs
    from jaxgde.optimize.lagrangian import slide

    space, objective, allowance = search.space, search.objective, jnp.asarray(allowance)
    lower, upper = space.floor[: space.dim], space.ceiling[: space.dim]
    centre, radius, free = 0.5 * (lower + upper), 0.5 * (upper - lower), space.continuous

    if space.outer is not None:
        centre, radius = result.x, space.units(result.x)

    def point(angles: Array) -> Array:
        # A gradient that is not finite must not send NaN to the objective.
        angles = jnp.where(jnp.isfinite(angles), angles, 0)
        move, most = (
            radius * (jnp.sin(angles) if space.outer is None else angles),
            2 * (upper - lower),
        )
        # The clip keeps the compiler from fusing the product with the sum in only some of its copies.
        moved = centre + jnp.clip(move, -most, most)
        return jnp.where(free, jnp.clip(moved, lower, upper), result.x).astype(lower.dtype)

    def score(x: Array) -> Array:
        violation = objective.constraints.violation(lax.stop_gradient(x[None]))
        score = search.ranking.scores(Measurement(value(x)[None], violation))[0]
        return jnp.where(jnp.isfinite(score), score, jnp.inf)

    def value(x: Array) -> Array:
        return search.ranking.sign * objective.function.at(x).reshape(())

    angles = jnp.arcsin(jnp.clip((result.x - centre) / jnp.where(free, radius, 1), -1, 1))
    if (limits := objective.constraints).differentiable:
        x, used = slide(value, limits, point, angles, jnp.where(free, radius, 0), allowance - 1)
        x = once(projected(limits.linearised, x, space))
        return choose(
            allowance >= _LEAST_FOR_SLIDING,
            _improved(search, result, x, score(x), used + 1),
            result,
        )
    marks, nudge = (
        jnp.array([_MOST_STEPS], np.int32),
        _NUDGE * jnp.cos(jnp.arange(space.dim, dtype=angles.dtype)),
    )
    found = descend(lambda u: score(point(u)), angles, lbfgs(), marks, allowance, nudge)
    # The score of a feasible point is its value, and an infeasible result is left as it is.
    polished = _improved(search, result, point(found.x[0]), found.value[0], found.nfev[0])
    blind = (
        ~found.sloped[0]
        & (found.nfev[0] > 1)
        & result.success
        & (polished.status != int(Status.TARGET))
    )
    polished = choose(
        blind, polished.replace(success=False, status=np.int32(Status.NO_GRADIENT)), polished
    )
    return choose(allowance > 0, polished, result)


def polish_on_host(
    search: Search[Objective], results: Outcome, allowance: Numbers, deadline: float
) -> Outcome:
    """Refine each run by SciPy's L-BFGS-B, or with constraints its SLSQP, on finite differences.

    The runs share the time up to the `deadline`. An exception carries the results so far.
    """
    runs = [jax.tree.map(lambda leaf, k=k: leaf[k], results) for k in range(len(results.fun))]

    def joined() -> Outcome:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *runs)

    try:
        for place, run in enumerate(runs):
            seen: list[tuple[float, np.ndarray]] = []
            until = (now := time.time()) + (deadline - now) / (len(runs) - place)
            try:
                _by_scipy(search, run, int(allowance), until, seen)
            finally:
                score, x = min(seen, key=lambda pair: pair[0], default=(np.inf, run.x))
                runs[place] = _improved(search, run, x, np.asarray(score, x.dtype), len(seen))
    except BaseException as error:
        cut_short.attach(error, joined())
        raise
    return joined()


POLISH = Ending(0, 1000, polish, polish_on_host)


def _by_scipy(
    search: Search[Objective],
    result: Outcome,
    allowance: int,
    deadline: float,
    seen: list[tuple[float, np.ndarray]],
) -> None:
    """Descend from one run's point, and add each score and point to `seen`."""
    from scipy.optimize import Bounds, NonlinearConstraint, minimize

    space, objective = search.space, search.objective
    lower, upper = space.floor[: space.dim], space.ceiling[: space.dim]
    free = space.continuous
    step = float(np.finfo(lower.dtype).eps) ** 0.5  # SciPy's own would vanish in float32

    class Spent(Exception):
        pass

    def point(values: np.ndarray) -> np.ndarray:
        if len(seen) >= allowance or time.time() > deadline or not np.isfinite(values).all():
            raise Spent
        x = result.x.copy()
        x[free] = np.clip(values, lower[free], upper[free])
        return x

    def tightened(each: Constraint) -> NonlinearConstraint:
        # SLSQP ends on a limit, and as often just outside as inside.
        size = 1 + np.abs(np.nan_to_num([each.lower, each.upper], posinf=0, neginf=0)).max(axis=0)
        inset = np.minimum(np.finfo(lower.dtype).eps ** 0.6 * size, (each.upper - each.lower) / 4)
        return NonlinearConstraint(
            lambda values: np.ravel(each.function.values(point(values)[None])).astype(float),
            np.squeeze(each.lower + inset.astype(float)),
            np.squeeze(each.upper - inset.astype(float)),
        )

    def loss(values: np.ndarray) -> float:
        x = point(values)
        measured = search.signed(objective.measure(Request(x[None])))
        score = float(search.ranking.scores(measured)[0])
        seen.append((score if np.isfinite(score) else np.inf, x))
        return float(measured.value[0]) if objective.constraints else seen[-1][0]

    if free.any():
        bounds = Bounds(lower[free], upper[free])
        options: dict[str, Any] = {"method": "L-BFGS-B", "options": {"finite_diff_rel_step": step}}
        if objective.constraints:
            options |= {
                "method": "SLSQP",
                "constraints": list(map(tightened, objective.constraints)),
            }
            options["options"]["ftol"] = step**1.5
        with contextlib.suppress(Spent), np.errstate(all="ignore"):
            start = result.x[free].astype(float)
            minimize(loss, start, jac="2-point", bounds=bounds, **options)


def _improved(
    search: Search[Objective], result: Outcome, x: Numbers, score: Numbers, nfev: Numbers | int
) -> Outcome:
    result = result.replace(nfev=result.nfev + jnp.asarray(nfev, result.nfev.dtype))
    fun, last = search.ranking.sign * score, result.history_nfev == result.history_nfev[-1]
    new = result.replace(x=x, fun=fun, score=score, history=jnp.where(last, fun, result.history))
    sound = (result.violation == 0) & (result.status != int(Status.MISMATCH))
    sound &= result.status != int(Status.UNBOUNDED)
    if search.target is not None:
        reached = new.replace(success=True, status=np.int32(Status.TARGET))
        new = choose(score <= search.target, reached, new)
    return choose((score < result.score) & sound, new, result)
