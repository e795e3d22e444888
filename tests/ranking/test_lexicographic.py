"""A ranking of one's own needs nothing outside this file."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from jaxgde.core.objective import Measurement
from jaxgde.optimize.arguments import BudgetArgs, MethodArgs, ProblemArgs
from jaxgde.optimize.minimize import run_search
from jaxgde.optimize.problems import Problems
from jaxgde.optimize.setup import make_search
from jaxgde.ranking.plain import Scalar
from jaxgde.runtime import accelerator_path


class Lexicographic(Scalar):
    """A whole number decides, and a number that is not negative breaks its ties."""

    shape = (2,)

    def scores(self, measured):
        first, second = measured.value.T
        return first + second / (1 + second)

    def decode(self, scores):
        rest = scores % 1
        return Measurement(jnp.stack([scores - rest, rest / (1 - rest)], axis=-1))


def missed_and_distance(x, xp=jnp):
    """How many coordinates are below 1, and the squared distance from (0, 2, -1)."""
    return xp.stack([xp.sum(x < 1), xp.sum((x - np.array([0.0, 2.0, -1.0])) ** 2)])


def run(fun, algorithm):
    given = ProblemArgs(fun, [(-5, 5)] * 3), BudgetArgs(generations=300), MethodArgs(algorithm)
    search = make_search(*given, np.dtype(float), ranking=Lexicographic())
    return run_search(Problems(search), runs=3)


@pytest.mark.parametrize("where", ["inlined", "accelerator", "host"])
def test_the_second_value_only_breaks_ties(where):
    fun = missed_and_distance
    fun = jaxgde.HostObjective(lambda x: missed_and_distance(x, np)) if where == "host" else fun
    with accelerator_path(where == "accelerator"):
        result = run(fun, jaxgde.DE(pop_size=30))
    assert result.success.all() and (result.history[:, -1] == 0).all()
    np.testing.assert_allclose(result.x, [[1, 2, 1]] * 3, atol=1e-3)
    np.testing.assert_allclose(result.fun, [[0, 5]] * 3, atol=1e-3)


def test_a_function_with_too_few_values_is_refused():
    with pytest.raises(ValueError, match=r"must return shape \(2,\)"):
        run(jnp.sum, "de")
