"""Local refinement of a search's result, which never makes it worse."""

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.result import Result, Status
from jaxgde.core.search import Search
from jaxgde.core.tree import choose
from jaxgde.optimize import equalities
from jaxgde.optimize.constraints import Constraint
from jaxgde.optimize.objective import Objective
from jaxgde_kernels.fusion import once

_MOST_STEPS = 500
_LEAST_FOR_SLIDING = 20


def polish(search: Search[Objective], result: Result, allowance: Array) -> Result:
    """Refine one run by L-BFGS on autodiff gradients.

    The variables are the angles of x = centre + radius * sin(angle), so no step leaves the box.
    With constraints it follows an augmented Lagrangian, and ends with a step onto them.
    """
    from jaxgde.optimize.descent import descend, lbfgs
    from jaxgde.optimize.lagrangian import slide

    space, objective = search.space, search.objective
    lower, upper = space.lower[: space.dim], space.upper[: space.dim]
    centre, radius = 0.5 * (lower + upper), 0.5 * (upper - lower)
    free = radius > 0
    if space.integer is not None:
        free &= ~space.integer[: space.dim]

    def point(angles: Array) -> Array:
        # A gradient that is not finite must not send NaN to the objective.
        moved = centre + radius * jnp.sin(jnp.where(jnp.isfinite(angles), angles, 0))
        return jnp.where(free, jnp.clip(moved, lower, upper), result.x).astype(lower.dtype)

    def score(x: Array) -> Array:
        score = objective.scores(*objective.measure(x[None], space.layout), None).score[0]
        return jnp.where(jnp.isfinite(score), score, jnp.inf)

    def value(x: Array) -> Array:
        return objective.sign * objective.function(x[None], space.layout).reshape(())

    angles = jnp.arcsin(jnp.clip((result.x - centre) / jnp.where(free, radius, 1), -1, 1))
    if (limits := list(objective.constraints)) and equalities.can_help(limits, space):
        x, used = slide(value, limits, point, angles, jnp.where(free, radius, 0), allowance - 1)
        x = once(equalities.projected(limits, x, lower, upper, free))
        return choose(
            allowance >= _LEAST_FOR_SLIDING,
            _improved(search, result, x, score(x), used + 1),
            result,
        )
    found = descend(
        lambda u: score(point(u)), angles, lbfgs(), jnp.array([_MOST_STEPS], np.int32), allowance
    )
    # The score of a feasible point is its value, and an infeasible result is left as it is.
    polished = _improved(search, result, point(found.x[0]), found.value[0], found.nfev[0])
    return choose(allowance > 0, polished, result)


def polish_on_host(search: Search[Objective], result: Result, allowance: int) -> Result:
    """Refine one run by SciPy's L-BFGS-B, or with constraints its SLSQP, on finite differences."""
    from scipy.optimize import Bounds, NonlinearConstraint, minimize

    space, objective = search.space, search.objective
    lower, upper = space.lower[: space.dim], space.upper[: space.dim]
    free = lower < upper
    if space.integer is not None:
        free &= ~space.integer[: space.dim]
    seen: list[tuple[float, np.ndarray]] = []

    step = float(np.finfo(lower.dtype).eps) ** 0.5  # SciPy's own would vanish in float32

    class Spent(Exception):
        pass

    def point(values: np.ndarray) -> np.ndarray:
        if len(seen) >= allowance or not np.isfinite(values).all():
            raise Spent
        x = result.x.copy()
        x[free] = np.clip(values, lower[free], upper[free])
        return x

    def tightened(each: Constraint) -> NonlinearConstraint:
        # SLSQP ends on a limit, and as often just outside as inside.
        size = 1 + np.abs(np.nan_to_num([each.lower, each.upper], posinf=0, neginf=0)).max(axis=0)
        inset = np.minimum(np.finfo(lower.dtype).eps ** 0.6 * size, (each.upper - each.lower) / 4)
        return NonlinearConstraint(
            lambda values: np.ravel(each.function.eager(point(values)[None], space.layout)).astype(
                float
            ),
            np.squeeze(each.lower + inset.astype(float)),
            np.squeeze(each.upper - inset.astype(float)),
        )

    def loss(values: np.ndarray) -> float:
        x = point(values)
        measured = objective.measure_eagerly(x[None], space.layout, 1)
        score = float(objective.scores(*measured, None).score[0])
        seen.append((score if np.isfinite(score) else np.inf, x))
        return float(objective.sign * measured[0][0]) if objective.constrained else seen[-1][0]

    if free.any():
        bounds = Bounds(lower[free], upper[free])
        options: dict[str, Any] = {"method": "L-BFGS-B", "options": {"finite_diff_rel_step": step}}
        if objective.constrained:
            options |= {
                "method": "SLSQP",
                "constraints": list(map(tightened, objective.constraints)),
            }
            options["options"]["ftol"] = step**1.5
        with contextlib.suppress(Spent), np.errstate(all="ignore"):
            start = result.x[free].astype(float)
            minimize(loss, start, jac="2-point", bounds=bounds, **options)
    score, x = min(seen, key=lambda pair: pair[0], default=(np.inf, result.x))
    return _improved(search, result, x, np.asarray(score, x.dtype), len(seen))


def _improved(search: Search[Objective], result: Result, x: Any, score: Any, nfev: Any) -> Result:
    result = result.replace(nfev=result.nfev + jnp.asarray(nfev, result.nfev.dtype))
    fun, last = search.objective.sign * score, result.history_nfev == result.history_nfev[-1]
    new = result.replace(x=x, fun=fun, _score=score, history=jnp.where(last, fun, result.history))
    if search.target is not None:
        reached = new.replace(success=True, status=np.int32(Status.TARGET))
        new = choose(score <= search.target, reached, new)
    return choose((score < result._score) & (result.violation == 0), new, result)
