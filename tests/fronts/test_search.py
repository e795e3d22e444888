"""The contract of every algorithm for several objectives, and the front that it returns."""

import functools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import contract
import jaxgde
from helpers import BOX
from jaxgde import HostObjective, Status, minimize
from jaxgde.runtime import accelerator_path, objective_apart

NAMES = jaxgde.algorithms.names(2)
each = pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in NAMES]
)
OPTIONS = {"objectives": ["left", "right"], "front_size": 40, "max_evals": 4000, "runs": 2}


@jax.named_scope("landscape")
def pair(x, scale=(1.0, 1.0), shift=0.0, apart=1.0, hole=np.nan, limit=9.0):
    """The front joins two centres. Where x[1] < -2, the second value is `hole`."""
    right = jnp.where(x[1] < -2, hole, jnp.sum((x - apart) ** 2))
    return scale[0] * jnp.sum(x**2) + shift, scale[1] * right + shift


def run(name, scale=(1.0, 1.0), shift=0.0, apart=1.0, hole=np.nan, limit=9.0, **options):
    args = scale, shift, apart, hole, limit
    return minimize(
        pair, BOX, name, args=args, constraints=lambda x, *a: x[0] - a[-1], **OPTIONS | options
    )


@functools.cache
def usual(name):
    return run(name)


def by_numpy(x, np=np):
    return np.stack([np.sum(x**2, axis=-1), np.sum((x - 1) ** 2, axis=-1)], axis=-1)


@pytest.mark.slow
@pytest.mark.as_user
@each
def test_the_front_is_found_within_the_budget(name):
    result = usual(name)
    assert result.success.all() and (result.nfev == 4000).all() and result.x.shape == (2, 40, 3)
    np.testing.assert_allclose(result.fun, by_numpy(result.x), rtol=1e-4, atol=1e-6)
    for values, count in zip(result.fun, result.count, strict=True):
        assert count > 30 and moocore.is_nondominated(values[:count]).all()
    # The whole front dominates 7.5 of this box.
    assert (result.hypervolume([3, 3]) > 7.1).all()
    np.testing.assert_allclose(
        result.hypervolume_history([3, 3])[:, -1], result.hypervolume([3, 3])
    )
    for hole in (np.inf, -np.inf):
        np.testing.assert_array_equal(run(name, hole=hole).fun, result.fun)


@pytest.mark.slow
@each
def test_units_and_signs_change_nothing(name):
    np.testing.assert_array_equal(run(name, scale=(2.0**20, 2.0**-10)).x, usual(name).x)
    assert (run(name, shift=-100.0).hypervolume([-97, -97]) > 7.1).all()
    turned = run(name, scale=(1.0, -1.0), maximize=[False, True])
    np.testing.assert_array_equal(turned.fun * [1, -1], usual(name).fun)
    np.testing.assert_allclose(turned.hypervolume([3, -3]), usual(name).hypervolume([3, 3]))


@each
def test_fronts_that_are_degenerate(name):
    for result in (run(name, apart=0.0), run(name, scale=(1.0, 0.0))):
        assert (
            (result.count == 1).all()
            and result.fun.max() < 1e-2
            and (result.hypervolume() >= 0).all()
        )
    assert (run(name, scale=(0.0, 0.0)).count == 1).all()
    none = run(name, limit=-6.0)
    assert (
        (none.status == Status.INFEASIBLE).all()
        and (none.count >= 1).all()
        and not none.hypervolume().any()
    )
    np.testing.assert_allclose([none.violation, -none.x[:, 0, 0] - 4], 1, atol=0.05)
    assert (run(name, shift=np.nan).status == Status.NO_FINITE_VALUE).all()
    assert run(name, limit=0.2).x[..., 0].max() <= 0.2


@pytest.mark.slow
@each
def test_every_way_of_running_makes_the_same_run(name, tmp_path):
    options = OPTIONS | {"max_evals": 200}
    expected = minimize(lambda x: by_numpy(x, jnp), BOX, name, **options)
    host = HostObjective(by_numpy, vectorized=True)
    np.testing.assert_allclose(minimize(host, BOX, name, **options).x, expected.x, atol=1e-4)
    np.testing.assert_allclose(
        jaxgde.solve(lambda x: by_numpy(x, jnp), BOX, name, **options).x, expected.x, atol=1e-4
    )
    with accelerator_path(True), objective_apart(True):
        np.testing.assert_allclose(
            minimize(lambda x: by_numpy(x, jnp), BOX, name, **options).x, expected.x, atol=1e-4
        )
    stopped = minimize(
        host, BOX, name, checkpoint=tmp_path / "c", callback=lambda r: r.count.min() > 0, **options
    )
    assert (stopped.status == Status.CALLBACK).all()
    resumed = minimize(host, BOX, name, checkpoint=tmp_path / "c", **options)
    np.testing.assert_allclose(resumed.x, expected.x, atol=1e-4)
    algorithm = jaxgde.algorithms.get(name)
    state = algorithm.init(0, BOX, objectives=2, front_size=40, max_evals=200)
    for _ in range(5):
        state = algorithm.tell(state, by_numpy(np.asarray(algorithm.ask(state))))
    np.testing.assert_allclose(state.front().x, expected.x[0], atol=1e-4)


@pytest.mark.slow
@each
def test_integers_choices_and_aux(name):
    def design(p):
        quality = p["count"] * {"wood": 1, "steel": 3}[p["kind"]]
        return (p["count"] * {"wood": 1, "steel": 2}[p["kind"]], quality), p["kind"][0]

    space = {"count": jaxgde.Integer(1, 3), "kind": jaxgde.Choice(["wood", "steel"])}
    options = {"objectives": ["cost", "quality"], "maximize": [False, True], "front_size": 10}
    result = minimize(HostObjective(design), space, name, has_aux=True, max_evals=500, **options)
    assert (
        result.fun[: result.count].tolist() == [[1, 1], [2, 3], [4, 6], [6, 9]]
        and result.nfev <= 500
    )
    assert result.aux[:4].tolist() == list("wsss") and result.pick({"quality": 1}).x == {
        "count": 3,
        "kind": "steel",
    }
    assert result.to_frame().iloc[1].tolist() == [2, 3, 1, "steel"]


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_an_equality_open_bounds_and_many_objectives(host):
    def sphere(x):
        return (x**2).sum()

    limit = NonlinearConstraint(HostObjective(sphere) if host else sphere, 1, 1)
    result = minimize(
        lambda x: x, x0=np.ones(4), constraints=limit, objectives=4, front_size=20, max_evals=4000
    )
    assert result.count == 20 and np.abs((result.x**2).sum(axis=1) - 1).max() < 1.01e-4
    assert np.median(result.x.sum(axis=1)) < -1.5


@pytest.mark.slow
def test_an_exception_or_a_time_limit_keeps_the_front_so_far():
    seen = []

    def impatient(x):
        if len(seen) == 60:
            raise KeyboardInterrupt
        seen.append(by_numpy(x))
        return seen[-1]

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(HostObjective(impatient), BOX, objectives=2, front_size=40)
    front, every = caught.value.result, np.array(seen)
    assert front.nfev == 60 and front.count == moocore.is_nondominated(every).sum()
    assert (
        minimize(
            HostObjective(by_numpy),
            BOX,
            objectives=2,
            front_size=40,
            max_evals=10**8,
            max_seconds=0.2,
        ).status
        == Status.TIME
    )


def test_the_merged_front_its_picks_and_its_figures():
    result = usual("auto")
    merged, every = result.merged(), result.fun.reshape(-1, 2)
    assert merged.count == len(merged.x) == moocore.is_nondominated(every).sum()
    np.testing.assert_allclose(merged.fun, by_numpy(merged.x))
    np.testing.assert_allclose(result.pick().x, 0.5, atol=0.15)
    assert result.pick([1, 0]).fun[0] == every[:, 0].min() < result.pick([3, 1]).fun[0] < 0.7
    extreme = merged.replace(fun=merged.fun[1:], x=merged.x[1:], count=merged.count - 1)
    reference = every.max(axis=0) * 1.1
    assert merged.hypervolume() > 0 and extreme.hypervolume(reference) < merged.hypervolume(
        reference
    )
    assert merged.replace(fun=merged.fun[[0, -1]], count=np.int32(2)).hypervolume() > 0
    frame = result.to_frame()
    assert (
        list(frame) == ["run", "left", "right", "x[0]", "x[1]", "x[2]"]
        and len(frame) == result.count.sum()
    )
    assert "2 runs, merged" in repr(result) and result.best().fun.shape == (40, 2)
    assert len(result.plot().axes[0].collections[1].get_offsets()) == merged.count
    np.testing.assert_allclose(result.plot("attainment").axes[0].lines[0].get_xydata(), merged.fun)
    assert len(result.plot("parallel").axes[0].lines) == merged.count + 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": None}, "objectives="),
        ({"objectives": 3}, "one value for each objective"),
        ({"objectives": 11}, "objectives"),
        ({"objectives": [np.sum, np.max]}, "One function returns"),
        ({"algorithm": "gde"}, "takes one objective"),
        ({"objectives": None, "algorithm": "nsga2"}, "needs several"),
        ({"maximize": [True]}, "one flag, or 2"),
        ({"target": 0}, "target=0 cannot"),
        ({"polish": True}, "polish=True cannot"),
        ({"noisy": True}, "noisy=True cannot"),
        ({"front_size": 10**5}, "too costly"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(pair, BOX, **{"objectives": 2} | options)


@pytest.mark.parametrize("objectives", [2, 3])
def test_auto_never_makes_an_accelerator_wait(objectives):
    def search(seed):
        options = {"objectives": objectives, "max_evals": 1000, "dtype": "float32", "seed": seed}
        return jaxgde.solve(
            jax.named_scope("landscape")(lambda x: jnp.square(x[:objectives] - 1)), BOX, **options
        )

    traced = jax.jit(jax.vmap(search)).trace(jnp.arange(2))
    assert "xf64" not in traced.lower(lowering_platforms=("tpu",)).as_text()
    (choice,) = (
        e for e in contract.equations(traced.jaxpr.jaxpr) if e.params.get("branches_platforms")
    )
    contract.check_no_wait(
        choice.params["branches"][choice.params["branches_platforms"].index(None)].jaxpr
    )
