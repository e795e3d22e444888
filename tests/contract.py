"""What every algorithm must do. Programs are shared between the checks, since compiling is slow."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgde
from jaxgde import algorithms
from jaxgde.core.history import HISTORY_POINTS
from jaxgde.runtime import jaxprs, xla_options

# The classic schemes differ only in operators that have tests of their own; two stand for all.
CASES = {name: (name, {}) for name in algorithms.names() if not name.startswith("de/")} | {
    "auto": ("auto", {"model": False}),  # the model is the case "quadratic-es"
    "de/best/2/exp": ("de/best/2/exp", {"repair": "reflect", "random": "jax"}),
    "adam": ("adam", {"gradient_cost": 1, "learning_rate": 0.1}),
    "lbfgs": ("lbfgs", {"gradient_cost": 1}),
    "immediate": ("dynamic-gde", {"updating": "immediate"}),
    "eigenbasis": ("jso", {"eigenbasis": True, "restarts": True, "final_size": 50}),
}


class Setting(NamedTuple):
    """A size of the landscape. Its last variable is fixed, and its optimum is beyond a bound."""

    dim: int
    size: int
    budget: int
    share: float  # of random search's error, which an algorithm must get below

    @property
    def bounds(self):
        return np.array([(-1.0, 0.5), *[(-2.0, 3.0)] * (self.dim - 2), (0.25, 0.25)])


SMALL = Setting(3, 20, 3007, 0.5)
# Rows are padded, and a generation is large enough for the tuned program.
LARGE = Setting(30, 70, 70_007, 0.3)


def case(name, setting):
    name, options = CASES.get(name, (name, {}))
    return algorithms.get(name, pop_size=setting.size, **options)


@jax.named_scope("landscape")
def landscape(x, hole, offset, scale):
    """Its minimum in the box is 0.25, before scaling. A third of the box is `hole`."""
    return jnp.where(x[1] < -0.3, hole, offset + scale * jnp.sum((x[:-1] - 1) ** 2))


def by_numpy(points):
    return np.where(points[:, 1] < -0.3, np.nan, ((points[:, :-1] - 1) ** 2).sum(axis=1))


def run(algorithm, setting, hole=np.nan, offset=0.0, scale=1.0, **options):
    options = {"max_evals": setting.budget, "seed": 3} | options
    args = hole, offset, scale
    return jaxgde.minimize(landscape, setting.bounds, algorithm, args=args, **options)


@functools.cache
def error_of_random_search(setting):
    shape = 9, setting.budget, setting.dim
    samples = np.random.default_rng(0).uniform(*setting.bounds.T, shape)
    return np.median([np.nanmin(by_numpy(points)) for points in samples]) - 0.25


def check_in_the_loop(algorithm, setting=SMALL):
    budget, size = setting.budget, setting.size
    result = run(algorithm, setting)
    precise = result.x.dtype == np.float64
    assert result.success and result.status == jaxgde.Status.MAX_EVALS
    assert budget - size < result.nfev <= budget and result.x[-1] == 0.25
    np.testing.assert_allclose(result.fun, by_numpy(result.x[None])[0], rtol=1e-5)
    assert result.history[-1] == result.fun and (np.diff(result.history) <= 0).all()
    assert all(np.isfinite(path).all() for path in result.paths.values())
    # The same seed gives the same run, and nothing that is not finite reaches the adaptation.
    for hole in (np.nan, np.inf, -np.inf):
        np.testing.assert_array_equal(run(algorithm, setting, hole).history, result.history)
    assert (run(algorithm, setting, seed=4).history != result.history).any()

    # It beats random search, whatever the objective's units.
    errors, seeds = [], range(7 if setting.dim == SMALL.dim else 1)  # a small population can stall
    tiny = 1e-3 if isinstance(algorithm, jaxgde.Gradient) else 1e-30  # optax has its epsilons
    for offset, scale in [(0.0, 1.0), (1e9 if precise else 10.0, 1.0), (0.0, tiny), (-7.0, 1.0)]:
        moved = [run(algorithm, setting, np.nan, offset, scale, seed=seed) for seed in seeds]
        assert all(each.nfev > budget - size for each in moved)
        errors.append(np.median([(each.fun - offset) / scale - 0.25 for each in moved]))
    assert max(errors) < setting.share * error_of_random_search(setting), errors

    nothing = run(algorithm, setting, offset=np.nan, max_evals=20 * size)
    assert nothing.status == jaxgde.Status.NO_FINITE_VALUE and not nothing.success
    assert run(algorithm, setting, max_evals=None, generations=7).nit == 7


def check_ask_and_tell(algorithm, setting=SMALL):
    """They make the loop's run, inside the box, for the evaluations that the loop counted."""
    (lower, upper), budget = setting.bounds.T, 10 * setting.size + 7
    short = run(algorithm, setting, max_evals=budget)
    state, count = algorithm.init(3, setting.bounds, max_evals=budget), 0
    while count < short.nfev:
        points = np.asarray(algorithm.ask(state))
        assert ((points >= lower) & (points <= upper)).all()
        state, count = algorithm.tell(state, by_numpy(points)), count + len(points)
    assert count == short.nfev == state.nfev
    np.testing.assert_allclose(state.best_x, short.x, atol=1e-3)


def batch_of_searches(algorithm, setting=SMALL):
    def search(seed):
        options = {"args": (np.nan, 0.0, 1.0), "max_evals": setting.budget, "dtype": "float32"}
        return jaxgde.solve(landscape, setting.bounds, algorithm, seed=seed, **options)

    return jax.jit(jax.vmap(search))


def check_when_traced(algorithm, setting=SMALL):
    traced = batch_of_searches(algorithm, setting).trace(jnp.arange(5))
    result = traced.lower().compile(xla_options.known(xla_options._QUICK_OPTIONS))(jnp.arange(5))
    assert result.x.dtype == result.fun.dtype == np.float32
    assert np.median(result.fun) - 0.25 < setting.share * error_of_random_search(setting)


def check_for_accelerators(algorithm, setting=LARGE):
    traced = batch_of_searches(algorithm, setting).trace(jnp.arange(2))
    # With 64-bit mode on, any careless constant would show as a float64 array.
    text = traced.lower(lowering_platforms=("tpu",)).as_text()
    assert "xf64" not in text and "callback" not in text and "tensor<?" not in text
    assert not [line for line in text.splitlines() if "bitcast_convert" in line and "i64>" in line]
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    loops = [e for e in equations(traced.jaxpr.jaxpr) if e.primitive.name in ("scan", "while")]
    carried = {str(each.aval.dtype) for loop in loops for each in loop.outvars}
    assert "float32" in carried and "float64" not in carried  # not even in one number of the state

    (choice,) = (e for e in equations(traced.jaxpr.jaxpr) if e.params.get("branches_platforms"))
    check_no_wait(choice.params["branches"][choice.params["branches_platforms"].index(None)].jaxpr)


def check_no_wait(jaxpr):
    """Every generation is the body of a counted scan, with no branch, open loop or decomposition."""
    found = [e for e in equations(jaxpr) if e.primitive.name in ("scan", "while") and evaluates(e)]
    innermost = [e for e in found if not any(each in found for each in below(e))]
    assert innermost
    for loop in innermost:
        assert loop.primitive.name == "scan"
        assert not {each.primitive.name for each in below(loop)} & {"while", "cond", "eigh"}
        assert all(HISTORY_POINTS not in each.aval.shape for each in loop.invars)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        yield from below(equation)


def below(equation):
    for inner in jaxprs.inside(equation):
        yield from equations(inner)


def evaluates(equation):
    return any("landscape" in str(each.source_info.name_stack) for each in below(equation))
