import pytest

import contract
import pins
from contract import CASES, LARGE, SMALL, case
from jaxgde import DE, algorithms
from jaxgde.runtime import accelerator_path, objective_apart

DESCENTS = "adam", "lbfgs"


# One of each kind of loop. For the others, checks of the loop itself are `slow`.
KINDS = "gde", "lshade", "cma-es", "crs", "restarts", "lbfgs"


def each(names, always=None, broad=()):
    """Keep one algorithm's tests in one worker, where they share its programs."""

    def marks(name):
        rare = always is not None and name not in always
        marked = [pytest.mark.slow] * rare + [pytest.mark.broad] * (name in broad)
        return [pytest.mark.xdist_group(name), *marked]

    return pytest.mark.parametrize("name", [pytest.param(n, marks=marks(n)) for n in names])


def budgeted(name, setting):
    """The model's search is made for a tenth of these budgets, and slow with more."""
    return setting._replace(budget=setting.budget // 10) if name == "quadratic-es" else setting


@each(CASES)
def test_in_thirty_dimensions(name):
    contract.check_in_the_loop(case(name, LARGE), budgeted(name, LARGE))


@pytest.mark.as_user(only=True)
@each(CASES, always=["gde", "lshade"])
def test_in_thirty_dimensions_as_jax_comes(name):
    contract.check_in_the_loop(case(name, LARGE), budgeted(name, LARGE))


@pytest.mark.as_user(only=True)
@each(CASES, always=KINDS)
def test_in_three_dimensions(name):
    contract.check_in_the_loop(case(name, SMALL), budgeted(name, SMALL))


@pytest.mark.as_user(only=True)
@each(CASES, always=KINDS[:4])
def test_when_traced(name):
    contract.check_when_traced(case(name, SMALL))


@each([name for name in CASES if name not in DESCENTS], always=KINDS, broad=["gde"])
def test_ask_and_tell(name):
    contract.check_ask_and_tell(case(name, LARGE), LARGE)


@each(CASES, always=[*KINDS, "adam"])
def test_the_program_for_accelerators(name):
    contract.check_for_accelerators(case(name, LARGE))


@pytest.mark.portable
@each([*pins.NAMES, pins.AMPLE], always=CASES, broad=KINDS)
def test_the_pinned_trajectory(name):
    pins.check(name)


@each(CASES, always=KINDS, broad=["gde"])
def test_the_pinned_trajectory_on_the_accelerator_path(name):
    with accelerator_path(True):
        pins.check(name, runs=2)


@pytest.mark.parametrize("accelerator", [False, True], ids=["cpu", "accelerator"])
@each(CASES, always=["lshade", "cma-es"], broad=["cma-es"])
def test_the_pinned_trajectory_with_the_objective_apart(name, accelerator):
    with objective_apart(True), accelerator_path(accelerator):
        pins.check(name, runs=3)


@pytest.mark.parametrize("setting", [SMALL, LARGE], ids=["small", "large"])
def test_an_algorithm_that_only_samples_fails_the_contract(setting):
    class Sampling(DE):
        def propose(self, state, rng):
            return self.make_trials(state, rng, 1e30, 1.0), None

    with pytest.raises(AssertionError, match=r"^\[np\.float"):
        contract.check_in_the_loop(Sampling(pop_size=setting.size), setting)


@pytest.mark.parametrize("name", [n for n in algorithms.names() if n not in DESCENTS])
def test_too_small_a_population_gives_the_minimum(name):
    with pytest.raises(ValueError, match=r"pop_size=2.* at least \d"):
        algorithms.get(name, pop_size=2)
