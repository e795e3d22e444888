import operator
import os

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax import lax

import jaxgde
from device import after_each_call, batch_sizes, faulty_compiler
from jaxgde.runtime import accelerator_path, jaxprs, objective_apart, xla_options
from jaxgde.runtime.programs import CompilerWarning, program

pytestmark = pytest.mark.usefixtures("on_cpu")

ONE, MANY = 4096, np.inf  # step sizes that get wide vectors, in one kernel and in many
MATRIX = np.random.default_rng(0).uniform(0.05, 0.95, (40, 40))


def compiled(function, x, step_numbers=ONE):
    ready = program(function, False, None, x, step_numbers=step_numbers)
    return ready(None, x), ready.plan.one_kernel


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gde", "shade", "competing-crs"])
def test_the_tuned_program_makes_the_same_runs_as_the_plain_one(name):
    problem, algorithm = (
        jaxgde.problems.get("rastrigin", 30),
        jaxgde.algorithms.get(name, pop_size=70),
    )
    tuned, plain = (
        search(problem, algorithm=algorithm, generations=15)
        for search in (jaxgde.minimize, jaxgde.solve)
    )
    np.testing.assert_allclose(tuned.x, plain.x, atol=1e-4)


@pytest.mark.broad
@pytest.mark.parametrize("step_numbers", [ONE, MANY])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "names",
    [
        "atan",
        "exp exp2 expm1 log log1p sin cos tan tanh asin acos sinh cosh "
        "asinh atanh sqrt rsqrt cbrt erf erf_inv logistic",
    ],
    ids=["atan", "others"],
)
def test_elementary_functions_are_right_under_the_tuned_options(names, dtype, step_numbers):
    def apply(_, x):
        return [getattr(lax, name)(x) for name in names.split()] + [x**x]

    x = np.linspace(0.05, 0.95, 200, dtype=dtype)
    np.testing.assert_allclose(
        compiled(apply, x, step_numbers)[0], jax.jit(apply)(None, x), rtol=1e-5
    )


@pytest.mark.broad
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_one_kernel_computes_products_scatters_and_running_sums(dtype):
    def work(xp, x):
        batched = xp.einsum("abi,abj->aij", *[x[:, :12].reshape(4, 10, 12)] * 2)
        return (
            x @ x[:8].T,
            x @ x[0],
            x[:3, :3] @ x[:3],
            batched,
            xp.cumsum(x, 1),
            xp.cumprod(x, 0),
            x,
        )

    def ours(_, x):
        return *work(jnp, x), x.at[np.array([3, 3, 7])].add(1)

    x = MATRIX.astype(dtype)
    found, single = compiled(ours, x)
    assert single == ("scatter-add" in xla_options.one_kernel_primitives())
    long = np.tile(x, 4)
    assert not compiled(lambda _, x: x @ x.T, long)[1]  # a library does long sums faster
    added = x + np.bincount([3, 3, 7], minlength=40)[:, None]
    for value, expected in zip(found, [*work(np, x), added], strict=True):
        np.testing.assert_allclose(value, expected, rtol=1e-5)


def test_one_kernel_takes_an_argument_that_the_compiler_finds_unused():
    found, _ = compiled(lambda _, x: x[0] + 0 * x[1], (np.arange(3), np.ones(3, int)))
    assert found.tolist() == [0, 1, 2]


@pytest.mark.broad
@pytest.mark.parametrize("name", ["sort", "linalg.inv", "fft.fft"])
def test_a_library_call_keeps_a_program_out_of_one_kernel(name):
    ours, plain = (operator.attrgetter(name)(xp) for xp in (jnp, np))
    found, single = compiled(lambda _, x: ours(x), MATRIX)
    assert not single
    np.testing.assert_allclose(found, plain(MATRIX), atol=1e-9)


@pytest.mark.parametrize("total", [jnp.sum, jnp.median], ids=["in turn", "under vmap"])
def test_a_batch_of_small_runs_equals_single_ones(total, monkeypatch, tmp_path):
    def histories(runs):
        problem = jaxgde.Problem("p", lambda x: total(x**2), [(-1, 1)] * 3)
        study = jaxgde.Study([jaxgde.DE(pop_size=8)], [problem], runs, generations=9)
        results, batches = batch_sizes(study, tmp_path / str(runs))
        return results.arrays(results.algorithms[0], "p")["history"], batches

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    (many, together), (few, alone) = histories(11), histories(3)
    assert together == [11] and alone == [1, 1, 1]
    np.testing.assert_allclose(many[:3], few, rtol=1e-9)


@pytest.mark.broad
def test_a_step_with_a_large_product_makes_the_runs_of_a_plain_program():
    def turned(x):
        return jnp.sum((MATRIX @ x - 1) ** 2)

    def see(program, inputs, outputs):
        kernels.append(program.as_text().count('xla_cpu_small_call="true"'))

    kernels, given = [], (turned, [(-1, 1)] * 40, jaxgde.JADE(pop_size=32))
    with after_each_call(see):
        tuned = jaxgde.minimize(*given, generations=10)
    assert max(kernels) >= 1 or "scatter" not in xla_options.one_kernel_primitives()
    plain = jaxgde.solve(*given, generations=10)
    np.testing.assert_allclose(tuned.history, plain.history, rtol=1e-4)


@pytest.mark.broad
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_products_in_blocks_are_numpys_for_any_axes_and_for_sides_that_overhang(dtype):
    cases = {
        "ik,jk->ij": [(30, 30), (17, 30)],
        "ki,kj->ij": [(128, 70), (128, 131)],
        "ik,kj->ij": [(259, 9), (9, 11)],
        "ibk,kjb->bij": [(35, 3, 10), (10, 40, 3)],
        "iklm,mjk->ilj": [(5, 4, 7, 3), (3, 12, 4)],
    }
    rng = np.random.default_rng(0)
    factors = [[rng.normal(size=each).astype(dtype) for each in two] for two in cases.values()]

    def products(_, factors):
        return [jnp.einsum(axes, *two) for axes, two in zip(cases, factors, strict=True)]

    with jax.enable_x64(dtype == "float64"):
        found, single = compiled(products, factors)
    assert single == bool(xla_options.one_kernel_primitives())
    for axes, two, each in zip(cases, factors, found, strict=True):
        np.testing.assert_allclose(each, np.einsum(axes, *two), atol=500 * np.finfo(dtype).eps)


@faulty_compiler()
def test_a_wrong_program_is_caught_and_replaced():
    def search(**options):
        fun, algorithm = lambda x: jnp.sum(jnp.sin(x)), jaxgde.DE(pop_size=16)
        return jaxgde.minimize(fun, [(-3, 3)] * 2, algorithm, runs=3, **options)

    with pytest.warns(CompilerWarning, match="plain options"):
        first = search(generations=80)
    np.testing.assert_allclose(first.x, -np.pi / 2, atol=1e-3)
    np.testing.assert_array_equal(search(generations=80).history, first.history)
    with pytest.warns(CompilerWarning):
        np.testing.assert_allclose(search(generations=2, polish=True).fun, -2, atol=1e-8)


@pytest.mark.parametrize("accelerator", [False, True])
@faulty_compiler()
def test_a_wrong_objective_that_is_apart_is_caught_and_replaced(accelerator):
    fun, algorithm = lambda x: jnp.sum(jnp.sin(x)), jaxgde.DE(pop_size=16)
    long = {"generations": 10**6, "tol": 1e-10}  # only such a budget repays tuning the objective
    with objective_apart(True), accelerator_path(accelerator), pytest.warns(CompilerWarning):
        found = jaxgde.minimize(fun, [(-3, 3)] * 2, algorithm, runs=3, **long)
    np.testing.assert_allclose(found.x, -np.pi / 2, atol=1e-3)


def test_a_later_jax_keeps_the_tuning_unless_it_cannot_compile_it(monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "9.1.0.dev1")
    found = jaxprs.Survey(frozenset(["add"]), 100, 100)
    plan = xla_options.plan(lambda kernels: found, ONE, True, "full")
    assert plan.one_kernel and plan.options["xla_cpu_prefer_vector_width"] == 512
    compile_it = jax.stages.Lowered.compile

    def refusing(lowered, options=None):
        if "xla_cpu_prefer_vector_width" in (options or {}):
            raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: No such compile option")
        return compile_it(lowered, options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", refusing)
    found, single = compiled(lambda _, x: x + 1, np.arange(3))
    assert found.tolist() == [1, 2, 3] and not single
