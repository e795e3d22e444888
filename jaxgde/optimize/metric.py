"""A problem's metric, measured along each run's trail once the search is over."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgde.core.objective import Request
from jaxgde.core.outcome import Outcome
from jaxgde.core.search import Search
from jaxgde.core.space import Space
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Numbers
from jaxgde.objectives.objective import Objective
from jaxgde.objectives.traced import FEW_POINTS
from jaxgde.optimize.setup import fitting_batch


class Metric:
    """A search's metric as it is now, if it has one. Any fault of a JAX function shows at once."""

    def __init__(self, search: Search[Objective]) -> None:
        self._space: Space = search.space
        self.ready: Objective | None = search.metric and search.metric.traced()
        if self.ready is not None and not self.ready.on_host:
            batch = min(FEW_POINTS, fitting_batch(self.ready, search.space.lower.dtype))
            self.ready = self.ready.replace(batch=batch)
            point = jax.ShapeDtypeStruct((search.space.dim,), search.space.lower.dtype)
            if (value := jax.eval_shape(self.ready.function.at, point)).size != 1:
                raise ValueError(f"metric returned shape {value.shape}: return one number.")

    def measured(self, outcome: Outcome) -> Outcome:
        """Put the metric's values in the place of some runs' trails, which end at their `x`."""
        if self.ready is None or outcome.trail is None:
            return outcome
        xp = np if isinstance(outcome.x, np.ndarray) else jnp
        points, nfev = _ended(outcome)
        rows = points.reshape(-1, points.shape[-1])
        if is_traced((rows, self.ready)):
            values = self.ready.measure(Request(lax.stop_gradient(rows))).value
        else:
            with self.ready.in_session(self._space) as metric:
                values = metric.measure(Request(np.asarray(rows))).value
        curves = xp.asarray(values).reshape(nfev.shape)
        return outcome.replace(trail=None, metric_history=curves, metric_nfev=nfev)


def _ended(outcome: Outcome) -> tuple[Numbers, Numbers]:
    """Return some runs' trails, with the point that a polish or a race ended on at the last station."""
    xp = np if isinstance(outcome.x, np.ndarray) else jnp
    assert outcome.trail is not None
    points, nfev = outcome.trail

    def last(earlier: Numbers, end: Numbers, axis: int) -> Numbers:
        return xp.concatenate([earlier, xp.expand_dims(end, axis)], axis)

    return last(points[..., :-1, :], outcome.x, -2), last(nfev[..., :-1], outcome.nfev, -1)
