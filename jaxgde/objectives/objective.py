"""A function and its constraints, measured inside the loop, in a program of their own or in Python."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgde.core.objective import Measurement, Request
from jaxgde.core.state import State
from jaxgde.core.tree import Node, static
from jaxgde.objectives.constraints import Constraints
from jaxgde.objectives.errors import shaped
from jaxgde.objectives.traced import TracedFunction


class Objective(Node):
    """Everything that is evaluated at a point.

    Attributes:
        function: A `Function` or a `HostFunction`; once traced, a `TracedFunction`.
        constraints: They may be of either kind, whatever the function is.
        shape: That of one point's value.
        noise: How many uniform draws are added to a value.
        noisy: Whether the function takes a key.
        gradients: Whether a measurement has them.
        skip_infeasible: Whether, when it is apart, the function is spared infeasible points.
        compiled_apart: Whether traced functions stay out of the loop, as host code does.
    """

    function: Any
    constraints: Constraints = Constraints()
    shape: tuple[int, ...] = static(default=())
    noise: int = static(default=0)
    noisy: bool = static(default=False)
    gradients: bool = static(default=False)
    skip_infeasible: bool = static(default=False)
    compiled_apart: bool = static(default=False)

    @property
    def functions(self) -> list[Any]:
        """The objective's function, and then those of the constraints."""
        return [self.function, *(each.function for each in self.constraints)]

    @property
    def on_host(self) -> bool:
        """Whether any function runs in Python."""
        return any(each.on_host for each in self.functions)

    @property
    def apart(self) -> bool:
        return self.compiled_apart or self.on_host

    @property
    def cost(self) -> float:
        return 0 if self.on_host else sum(each.survey.cost for each in self.functions)

    @property
    def equations(self) -> int:
        return 0 if self.on_host else sum(each.survey.equations for each in self.functions)

    def with_functions(self, functions: Sequence[object]) -> "Objective":
        """Put others in the place of `functions`."""
        pairs = zip(self.constraints, functions[1:], strict=True)
        members = tuple(each.replace(function=function) for each, function in pairs)
        return self.replace(function=functions[0], constraints=Constraints(members=members))

    def traced(self) -> "Objective":
        """Trace every function as it is now, with the derivatives that a search needs."""
        ready = self.with_functions(
            [f if f.on_host else TracedFunction.of(f) for f in self.functions]
        )
        return ready.differentiated(self, self.gradients, self.constraints.has_equality)

    def differentiated(self, given: "Objective", gradient: bool, jacobians: bool) -> "Objective":
        """Add derivatives, from the objective that this one was traced from."""
        (first, *rest), (source, *sources) = self.functions, given.functions
        if jacobians and not any(each.on_host for each in rest):
            rest = [each.with_jacobian(own) for each, own in zip(rest, sources, strict=True)]
        return self.with_functions([first.with_gradient(source) if gradient else first, *rest])

    def without_function(self) -> "Objective":
        kept = self.constraints if self.constraints.differentiable else Constraints()
        return self.replace(function=None, constraints=kept)

    def request(self, points: Array, state: State) -> Request:
        count = len(points)
        keys = state.random("keys").bits((count, 2)) if self.noisy else None
        noise = state.random("evaluate").uniform((count, self.noise)).sum(1) if self.noise else None
        return Request(points, state.trial_count, keys, noise)

    def measure(self, request: Request) -> Measurement:
        if isinstance(request.points, np.ndarray):
            measured = self._from_python(request)
        elif self.on_host:
            measured = self._by_callback(request)
        else:
            measured = self._inlined(request)
        noise = request.noise
        return measured if noise is None else measured._replace(value=measured.value + noise)

    def _inlined(self, request: Request) -> Measurement:
        points, keys = request.points, request.keys
        if self.gradients:
            values, gradients = jax.vmap(self.function.derivative)(points, keys)
            return Measurement(values, gradient=gradients)
        values = shaped(self.function.values(points, keys), self.shape)
        return Measurement(values, self.constraints.violation(points) if self.constraints else None)

    def _by_callback(self, request: Request) -> Measurement:
        rows, dtype = len(request.points), request.points.dtype
        violation = jax.ShapeDtypeStruct((rows,), dtype) if self.constraints else None
        shapes = jax.ShapeDtypeStruct((rows, *self.shape), dtype), violation, None
        shapes = Measurement._make(shapes)
        return jax.pure_callback(
            Objective._from_python, shapes, self, request, vmap_method="sequential"
        )

    def _from_python(self, request: Request) -> Measurement:
        """Call each function once, on the rows in use."""
        points, keys = np.asarray(request.points), request.keys
        wanted = np.ones(points.shape[:-1], bool)
        if request.used is not None:
            wanted = np.arange(points.shape[-2]) < np.asarray(request.used)[..., None]
        values, violations = np.full((*wanted.shape, *self.shape), np.inf, points.dtype), None
        if self.constraints:
            violations = np.zeros(wanted.shape, points.dtype)
            if wanted.any():
                violations[wanted] = self.constraints.violation(points[wanted])
            wanted = wanted & (violations == 0) if self.skip_infeasible else wanted
        if wanted.any():
            keys = None if keys is None else np.asarray(keys)[wanted]
            values[wanted] = shaped(self.function.values(points[wanted], keys), self.shape)
        return Measurement(values, violations)
