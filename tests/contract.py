"""What every algorithm must do. Programs are shared between the checks, since compiling is slow."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgde
from jaxgde.core import compiling

# The last variable is fixed. The optimum lies beyond the upper bound of the first.
LOWER, UPPER = np.array([-1.0, -2.0, 0.25]), np.array([0.5, 3.0, 0.25])
BOUNDS, SIZE, BUDGET = list(zip(LOWER, UPPER, strict=True)), 20, 3007


def landscape(x, hole, offset, scale):
    """Its minimum in the box is 0.25, before scaling. A third of the box is `hole`."""
    value = offset + scale * ((x[0] - 1) ** 2 + (x[1] - 1) ** 2)
    return jnp.where(x[1] < -0.3, hole, value)


def check_in_the_loop(algorithm):
    def run(hole=np.nan, offset=0.0, scale=1.0, **options):
        options = {"max_evals": BUDGET, "seed": 3} | options
        return jaxgde.minimize(landscape, BOUNDS, algorithm, args=(hole, offset, scale), **options)

    result = run()
    assert result.fun < 0.26 and result.success and result.status == jaxgde.Status.MAX_EVALS
    assert BUDGET - SIZE < result.nfev <= BUDGET and result.x[2] == 0.25
    assert result.history[-1] == result.fun and (np.diff(result.history) <= 0).all()
    assert all(np.isfinite(path).all() for path in result.paths.values())
    # The same seed gives the same run, and nothing that is not finite reaches the adaptation.
    for hole in (np.nan, np.inf, -np.inf):
        np.testing.assert_array_equal(run(hole).history, result.history)
    assert (run(seed=4).history != result.history).any()
    for offset, scale in [(1e9, 1.0), (0.0, 1e-30), (-7.0, 1.0)]:
        moved = run(offset=offset, scale=scale)
        assert moved.nfev > BUDGET - SIZE and (moved.fun - offset) / scale < 0.27
    nothing = run(offset=np.nan)
    assert nothing.status == jaxgde.Status.NO_FINITE_VALUE and not nothing.success
    assert run(max_evals=None, generations=7).nit == 7

    # Ask and tell make the same run, inside the box, for the evaluations that the loop counted.
    short = run(max_evals=10 * SIZE + 7)
    state, count = algorithm.init(3, BOUNDS, max_evals=10 * SIZE + 7), 0
    while count < short.nfev:
        points = np.asarray(algorithm.ask(state))
        assert ((points >= LOWER) & (points <= UPPER)).all()
        values = np.where(points[:, 1] < -0.3, np.nan, ((points[:, :2] - 1) ** 2).sum(axis=1))
        state, count = algorithm.tell(state, values), count + len(points)
    assert count == short.nfev == state.nfev
    np.testing.assert_allclose(state.best_x, short.x, rtol=1e-6)


def check_when_traced(algorithm):
    def search(seed):
        args = np.nan, 0.0, 1.0
        return jaxgde.solve(
            landscape, BOUNDS, algorithm, seed=seed, args=args, max_evals=BUDGET, dtype="float32"
        )

    batched = jax.vmap(search)
    # 64-bit mode is on, so any careless constant would show as a float64 array.
    exported = jax.export.export(
        jax.jit(lambda seeds: batched(seeds).fun), platforms=["cuda", "tpu"]
    )
    text = exported(jnp.arange(2)).mlir_module()
    assert "xf64" not in text and "callback" not in text and "tensor<?" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    quick = {k: v for k, v in compiling._QUICK_OPTIONS.items() if k in compiling._known_options()}
    result = jax.jit(batched, compiler_options=quick)(jnp.arange(2))
    assert result.x.dtype == result.fun.dtype == np.float32 and (result.fun < 0.26).all()
    state = jax.eval_shape(lambda: algorithm.init(0, BOUNDS, dtype="float32"))
    assert all(leaf.dtype != np.float64 for leaf in jax.tree.leaves(state))
