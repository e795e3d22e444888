"""From the arguments of `minimize` and `solve` to a checked search."""

import functools

import numpy as np

from jaxgde.algorithms import registry
from jaxgde.core import checks
from jaxgde.core.history import HISTORY_POINTS
from jaxgde.core.ranking import Ranking
from jaxgde.core.search import Search
from jaxgde.core.space import Space, lattice, make_space
from jaxgde.core.space.starts import is_drawn
from jaxgde.core.state import make_budget, seed_words
from jaxgde.core.trail import STATIONS
from jaxgde.core.tree import cast
from jaxgde.objectives import batches
from jaxgde.objectives.constraints import (
    Constraints,
    as_list,
    make_constraint,
)
from jaxgde.objectives.drawn_starts import DrawnStarts
from jaxgde.objectives.errors import check_key_argument
from jaxgde.objectives.function import Function
from jaxgde.objectives.host import HostFunction, HostObjective
from jaxgde.objectives.objective import Objective
from jaxgde.objectives.traced import MOST_JACOBIAN_DIM, TracedFunction
from jaxgde.optimize.arguments import BudgetArgs, MethodArgs, ProblemArgs
from jaxgde.optimize.each import count_of
from jaxgde.protocol import known as known_points
from jaxgde.protocol.algorithm import Algorithm, settled
from jaxgde.protocol.traits import Traits
from jaxgde.ranking.choice import ranking_for
from jaxgde.ranking.equalities import Equalities
from jaxgde.ranking.host_equalities import HostEqualities
from jaxgde.runtime import costs, devices

_MOST_KEPT_BYTES, _MOST_RESULT_BYTES = 2**28, 2**37


def make_search(
    problem: ProblemArgs,
    budget: BudgetArgs,
    method: MethodArgs,
    dtype: np.dtype,
    mode: bool | None = None,
    ranking: Ranking | None = None,
) -> Search[Objective]:
    """Check that the arguments fit together, before anything is traced or compiled.

    `mode` is the caller's 64-bit mode if the caller named no dtype. Host code keeps that mode.
    A `ranking` takes the place of the one that the problem calls for.
    """
    if count_of(problem):
        raise TypeError("Each works in minimize, solve and curve_fit. Give one problem here.")
    space = make_space(problem.bounds, dtype, problem.x0, problem.scale)
    constrained, noisy = bool(problem.constraints), problem.noisy
    ranking = ranking or ranking_for(problem.objectives, problem.front_size, constrained, noisy)
    sign, objective = problem.signs(ranking.shape), _objective(problem, space, ranking.shape, mode)
    ranking.check(noisy=bool(noisy or objective.noise), target=budget.target, tol=budget.tol)
    hosts = [each.callable for each in objective.functions if each.on_host]
    objective, known = _with_known(problem, objective, space, ranking, hosts)
    rows = known_points.new_starts(problem.x0, known, space)
    traits = Traits(
        space=space,
        max_evals=budget.max_evals,
        constrained=constrained,
        noisy=noisy,
        objectives=ranking.objectives,
        workers=method.workers or max([1, *(each.processes for each in hosts)]),
    )
    given = registry.get(_usual(traits) if method.algorithm is None else method.algorithm)
    given = method.continued(given) if method.continued else given
    algorithm = settled(given, traits, ranking, budget.generations, rows)
    if gradients := bool(algorithm.loop_schedule().gradient_cost):
        _check_for_gradients(algorithm, objective, budget.tol)
    first = max(algorithm.first_cost, 0 if rows is None else len(rows))
    ranking, best = ranking.replace(sign=cast(sign, dtype)), None
    if known is not None:
        violation = objective.constraints.violation_of("known", known.values[1:])
        best = known_points.best_first(known, violation, space, ranking, algorithm)
    worst, metric = ranking.worst_feasible(dtype), problem.source and problem.source.metric
    if metric is not None and ranking.shape:
        raise ValueError("A metric judges one best point, and a front has many. Leave it out.")
    count = lattice.point_count(space) if objective.remembers else None
    return Search(
        algorithm=algorithm,
        objective=objective.replace(
            shares_key=noisy and algorithm.shares_key, batch=method.eval_batch, gradients=gradients
        ),
        ranking=ranking,
        space=space,
        budget=make_budget(budget.generations, budget.max_evals, first, space.dim),
        seed=seed_words(method.seed),
        x0=rows,
        starts=DrawnStarts(function=problem.x0, own_scale=problem.scale is None)
        if is_drawn(problem.x0)
        else None,
        metric=None if metric is None else Objective(function=_bound(metric, (), space, mode)),
        trails=metric is not None,
        levels=None if worst is None else np.array([worst], dtype),
        known=best,
        room=None
        if count is None
        else np.array(count - len(known.points if known else ()), np.int32),
        target=None if budget.target is None else cast(sign * budget.target, dtype),
        tol=cast(budget.tol, dtype),
        start=method.init,
        counts_failures=any(each.on_error == "worst" for each in hosts),
        diversity=method.diversity,
        constrained=constrained,
        remembers=objective.remembers,
    )


def _with_known(
    problem: ProblemArgs,
    objective: Objective,
    space: Space,
    ranking: Ranking,
    hosts: list[HostObjective],
) -> tuple[Objective, known_points.Points | None]:
    """Read the known points, and give them to an objective that remembers."""
    remembers = any(each.remember for each in hosts)
    if (objective.noisy or objective.noise) and (remembers or problem.known is not None):
        raise ValueError(
            f"{'remember=True' if remembers else 'known'} cannot go with noise: a lucky value would "
            "stand for ever. Leave it out, and give any good points as x0."
        )
    computed = [
        None if f.on_host else lambda points, f=f: TracedFunction.of(f).values(points)
        for f in objective.functions[1:]
    ]
    known = known_points.read(problem.known, space, ranking, computed)
    return objective.replace(remembers=remembers, known=known if remembers else None), known


def _objective(
    problem: ProblemArgs, space: Space, shape: tuple[int, ...], mode: bool | None
) -> Objective:
    fun, args, noisy = problem.fun, problem.args, problem.noisy
    check_key_argument(fun.fn if isinstance(fun, HostObjective) else fun, len(args), noisy)
    bind, limits = functools.partial(_bound, space=space, mode=mode), as_list(problem.constraints)
    members = tuple(make_constraint(each, args, bind, problem.equality_tol) for each in limits)
    return Objective(
        function=bind(fun, args).replace(keyed=noisy, has_aux=problem.has_aux, scalar=not shape),
        constraints=Constraints(members=members),
        shape=shape,
        noise=problem.source.noise if problem.source else 0,
        noisy=noisy,
    )


def _bound(fun: object, args: tuple[object, ...], space: Space, mode: bool | None) -> Function:
    if isinstance(fun, HostObjective):
        return HostFunction.of(fun, args, space.layout, space.lower.dtype, mode=mode)
    return Function.of(fun, args, space.layout, space.lower.dtype)


def _usual(traits: Traits) -> str:
    """GDE takes one objective. Without a box to fill, it is also slow to find its own scale."""
    outer = traits.space.outer
    return "auto" if traits.objectives > 1 or (outer is not None and outer.is_open) else "gde"


def traced(search: Search[Objective]) -> Search[Objective]:
    """Return a search that optimises what its functions read now.

    Only now is it known whether equality constraints have the derivatives that `Equalities` needs.
    """
    objective = search.objective.traced()
    if objective.batch is None and not objective.on_host:
        batch = fitting_batch(objective, search.space.lower.dtype)
        objective = objective.replace(batch=batch if batch < search.algorithm.capacity else None)
    limits, ranking = objective.constraints, search.ranking
    if limits.differentiable:
        ranking = ranking.with_equalities(Equalities)
    elif limits.has_equality and objective.on_host and search.space.dim <= MOST_JACOBIAN_DIM:
        objective = objective.replace(repairs_in=search.space)
        ranking = ranking.with_equalities(HostEqualities)
    starts = search.starts and search.starts.traced(search.space)
    return search.replace(objective=objective, ranking=ranking, starts=starts, metric=None)


def fitting_batch(objective: Objective, dtype: np.dtype) -> int:
    """Return how many points of a traced objective the device has room for."""
    device, largest = devices.slots()[0], max(each.survey.largest for each in objective.functions)
    memory = 1 << devices.memory_of(device).bit_length() - 1
    return batches.fitting(largest, dtype, memory, device.platform == "cpu")


def placed(ready: Search[Objective], runs: int, problems: int = 1) -> Search[Objective]:
    """Choose whether to compile a traced objective apart, if so many would share the steps."""
    objective = ready.objective
    if objective.calls_python:  # which would notice the points that fill up a tile
        return ready
    apart = objective.compiled_apart or costs.is_cheaper_apart(ready, runs, problems)
    return ready.replace(objective=objective.replace(compiled_apart=apart))


def spread(ready: Search[Objective], runs: int) -> Search[Objective]:
    """Share a costly objective's points among the devices, if there are too few runs to fill them."""
    objective, members = ready.objective, tuple(dict.fromkeys(devices.slots()))
    if runs >= len(members) or objective.apart or not costs.repays_spreading(ready):
        return ready
    if objective.calls_python:
        return ready
    return ready.replace(objective=objective.replace(group=devices.Group(members)))


def keeping_members(search: Search[Objective], runs: int) -> Search[Objective]:
    """Let each result hold as many members as `_MOST_KEPT_BYTES` allows, if all results fit at all."""
    dim, itemsize = search.space.dim, search.space.lower.dtype.itemsize
    row = (dim + 1) * itemsize
    each = row * (1 + STATIONS * search.trails)
    each += (2 * HISTORY_POINTS + search.ranking.numbers_kept(search)) * itemsize
    remedy = f"Use at most {_MOST_RESULT_BYTES // each:,} runs in one call."
    checks.fits(f"runs={runs:,}: holding their results", runs * each, remedy, _MOST_RESULT_BYTES)
    fitting = max(1, _MOST_KEPT_BYTES // (runs * row))
    return search.replace(kept=min(search.algorithm.capacity, fitting))


def _check_for_gradients(algorithm: Algorithm, objective: Objective, tol: object) -> None:
    if objective.on_host:
        raise ValueError(
            "A gradient algorithm cannot differentiate a HostObjective. Write the function in "
            'JAX, or use "auto" with polish=True, which takes finite differences.'
        )
    if objective.constraints:
        raise ValueError(
            "A gradient algorithm takes bounds, but no constraints. Add a penalty to the "
            'objective, or use "auto" with polish=True, which follows gradients along them.'
        )
    if tol is not None and algorithm.capacity == 1:
        raise ValueError(
            f"tol={tol} compares members, and this descent has one. Use restarts=False to stop "
            "when it stalls."
        )
