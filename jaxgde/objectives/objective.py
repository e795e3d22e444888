"""A function and its constraints, measured inside the loop, in a program of their own or in Python."""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import cut_short
from jaxgde.core.objective import Measurement, Request
from jaxgde.core.space import Space
from jaxgde.core.state import State
from jaxgde.core.tree import Node, static
from jaxgde.core.types import Numbers
from jaxgde.objectives.batches import in_batches
from jaxgde.objectives.constraints import Constraints
from jaxgde.objectives.errors import ShapeError, shaped
from jaxgde.objectives.memory import Memory
from jaxgde.objectives.session import Desk, Session
from jaxgde.objectives.traced import TracedFunction
from jaxgde.protocol.known import Points
from jaxgde.ranking.equalities import REPAIR_ONE_IN, repair_turn
from jaxgde.results.evaluated import Evaluated
from jaxgde.runtime.devices import Group
from jaxgde.runtime.jaxprs import CALLBACKS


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
        shares_key: Whether the points of a step get one key.
        batch: The most points that are evaluated at once.
        group: The devices over which the points are spread.
        repairs_in: The box, if it moves some points onto equality constraints that are host code.
        session: What its host functions share, while a search from Python is under way.
        remembers: Whether its host functions are called only once at a point.
        known: The points with which that memory begins.
    """

    function: Any
    constraints: Constraints = Constraints()
    shape: tuple[int, ...] = static(default=())
    noise: int = static(default=0)
    noisy: bool = static(default=False)
    gradients: bool = static(default=False)
    skip_infeasible: bool = static(default=False)
    compiled_apart: bool = static(default=False)
    shares_key: bool = static(default=False)
    batch: int | None = static(default=None)
    group: Group | None = static(default=None)
    repairs_in: Space | None = None
    session: Session | None = static(default=None)
    remembers: bool = static(default=False)
    known: Points | None = None

    @property
    def functions(self) -> list[Any]:
        """The objective's function, and then those of the constraints."""
        return [self.function, *(each.function for each in self.constraints)]

    @property
    def on_host(self) -> bool:
        """Whether any function runs in Python."""
        return any(each.on_host for each in self.functions)

    @property
    def calls_python(self) -> bool:
        return self.on_host or any(each.survey.primitives & CALLBACKS for each in self.functions)

    @property
    def apart(self) -> bool:
        return self.compiled_apart or self.function is None or self.on_host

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

    @contextlib.contextmanager
    def in_session(self, space: Space) -> Iterator["Objective"]:
        """Yield it with a session for its host functions, whose workers end with the block."""
        session = Session(journal=Memory(space, self.known) if self.remembers else None)
        functions = self.functions
        with contextlib.ExitStack() as stack:
            for number, each in enumerate(functions):
                if each.on_host:
                    desk = stack.enter_context(contextlib.closing(Desk(session, number)))
                    functions[number] = each.replace(desk=desk)
            yield self.with_functions(functions).replace(session=session) if self.on_host else self

    def without_function(self) -> "Objective":
        kept = self.constraints if self.constraints.differentiable else Constraints()
        return self.replace(function=None, constraints=kept, session=None, batch=None, known=None)

    def request(self, points: Array, state: State) -> Request:
        count = len(points)
        keys = None
        if self.noisy:
            keys = state.random("keys").bits((2,) if self.shares_key else (count, 2))
            # Inside the loop, what depends only on a shared key is then computed only once.
            keys = (
                jnp.broadcast_to(keys, (count, 2)) if self.apart or state.live is not None else keys
            )
        noise = state.random("evaluate").uniform((count, self.noise)).sum(1) if self.noise else None
        movable = None
        if self.repairs_in is not None:
            movable = jnp.arange(count, dtype=np.int32) % REPAIR_ONE_IN == repair_turn(state)
        owners = None
        if self.remembers:
            owners = jnp.tile(jnp.append(state.key, state.step.astype(np.uint32))[None], (count, 1))
        return Request(points, state.trial_count, keys, noise, movable, owners)

    def measure(self, request: Request) -> Measurement:
        if isinstance(request.points, np.ndarray):
            measured = self._from_python(request)
        elif self.on_host:
            measured = self._by_callback(request)
        else:
            shared = request.keys if request.keys is not None and request.keys.ndim == 1 else None
            rows = request.points, request.keys if shared is None else None
            measured = in_batches(_inlined, (self, shared), rows, self.batch, self.group)
        noise = request.noise
        return measured if noise is None else measured._replace(value=measured.value + noise)

    def _by_callback(self, request: Request) -> Measurement:
        rows, dtype = len(request.points), request.points.dtype
        violation = jax.ShapeDtypeStruct((rows,), dtype) if self.constraints else None
        moved = (
            None if request.movable is None else jax.ShapeDtypeStruct(request.points.shape, dtype)
        )
        shapes = Measurement(
            jax.ShapeDtypeStruct((rows, *self.shape), dtype), violation, None, moved
        )
        return jax.pure_callback(
            Objective._from_python, shapes, self, request, vmap_method="sequential"
        )

    def _from_python(self, request: Request) -> Measurement:
        """Call each function on the rows in use. An exception carries those that were measured."""
        request = jax.tree.map(np.asarray, request)
        points = np.asarray(request.points)
        wanted, done = np.ones(points.shape[:-1], bool), np.zeros(points.shape[:-1], bool)
        if request.used is not None:
            wanted = np.arange(points.shape[-2]) < np.asarray(request.used)[..., None]
        measured = Measurement(
            np.full((*wanted.shape, *self.shape), np.inf, points.dtype),
            np.zeros(wanted.shape, points.dtype) if self.constraints else None,
            points=None if request.movable is None else points.copy(),
        )
        if (owners := request.owners) is not None:
            points = self._memory.with_news(points, owners)
            measured = measured._replace(points=points, repeated=np.zeros(len(points), np.int32))
        try:
            for rows in self._portions(wanted):
                self._fill(measured, done, request, rows)
        except BaseException as error:
            if measured.violation is not None:
                measured.violation[~done] = np.inf
            measured.value[~done] = np.inf
            cut_short.attach(error, (measured, done))
            raise
        finally:
            if owners is not None:
                measured.repeated[done] = self._memory.repeated(points[done], owners[done])
        return measured

    def evaluated(self, space: Space, names: tuple[str, ...]) -> Evaluated:
        """Return all that it remembers. `names` are those of the function's values."""
        memory = self._memory
        points = memory.points(next(k for k, a in enumerate(self.functions) if a.on_host))
        values = [
            memory.values(number, points)
            if each.on_host or not len(points)
            else each.values(points.astype(space.lower.dtype)).reshape(len(points), -1)
            for number, each in enumerate(self.functions)
        ]
        values[0] = np.broadcast_to(values[0], (len(points), len(names)))
        return Evaluated.of(space.layout, points, names, values)

    @property
    def _memory(self) -> Memory:
        assert self.session is not None and isinstance(self.session.journal, Memory)
        return self.session.journal

    def _portions(self, wanted: np.ndarray) -> Iterator[np.ndarray]:
        """Take a batch at once; under a time limit, only as many as all the functions can finish."""
        session, left = self.session, wanted.copy()
        timed = session is not None and session.deadline < math.inf and self._has_host_constraint
        while left.any():
            size, started = self.batch or math.inf, time.time()
            if timed and session is not None:
                width = max(each.width() for each in self.functions if each.on_host)
                size = min(size, max(width, session.pace * (session.deadline - started) / 2))
            rows = (
                left if size == math.inf else left & (np.cumsum(left).reshape(left.shape) <= size)
            )
            yield rows
            left = left & ~rows
            if timed and session is not None:
                session.pace = rows.sum() / max(time.time() - started, 1e-6)

    @property
    def _has_host_constraint(self) -> bool:
        return any(each.function.on_host for each in self.constraints)

    def _fill(
        self, measured: Measurement, done: np.ndarray, request: Request, rows: np.ndarray
    ) -> None:
        points = np.asarray(request.points) if measured.points is None else measured.points
        try:
            if request.movable is not None and self.repairs_in is not None:
                box = jax.tree.map(np.asarray, self.repairs_in)
                found = self.constraints.repaired(
                    points[rows], np.asarray(request.movable)[rows], box
                )
                measured.points[rows], measured.violation[rows] = found
            elif self.constraints:
                measured.violation[rows] = self.constraints.violation(points[rows])
        except BaseException as error:
            cut_short.detach(error)
            raise
        wanted = (
            rows & (measured.violation == 0) if self.skip_infeasible and self.constraints else rows
        )
        try:
            if wanted.any():
                keys = None if request.keys is None else request.keys[wanted]
                measured.value[wanted] = shaped(
                    self.function.values(points[wanted], keys), self.shape
                )
        except BaseException as error:
            if (finished := cut_short.detach(error)) is not None:
                with contextlib.suppress(ShapeError):
                    measured.value[wanted], done[wanted] = (
                        shaped(finished[0], self.shape),
                        finished[1],
                    )
            raise
        done[rows] = True
        if self.session is not None:
            self.session.measured = True


def _inlined(
    data: tuple[Objective, Numbers | None], rows: tuple[Numbers, Numbers | None]
) -> Measurement:
    """Measure points, each with its own key or all with the one beside the objective."""
    (objective, shared), (points, keys) = data, rows
    function, limits, keys = (
        objective.function,
        objective.constraints,
        keys if shared is None else shared,
    )
    if objective.gradients:
        values, gradients = jax.vmap(function.derivative)(points, keys)
        return Measurement(values, gradient=gradients)
    values = shaped(function.values(points, keys), objective.shape)
    return Measurement(values, limits.violation(points) if limits else None)
