import pytest

import contract
from jaxgde import algorithms

# The classic schemes differ only in operators that have tests of their own; two stand for all.
CASES = {name: (name, {}) for name in algorithms.names() if not name.startswith("de/")} | {
    "de/best/2/exp": ("de/best/2/exp", {"repair": "reflect", "random": "jax"}),
    "immediate": ("dynamic-gde", {"updating": "immediate"}),
    "eigenbasis": ("jso", {"eigenbasis": True, "restarts": True}),
}


@pytest.mark.parametrize("check", [contract.check_in_the_loop, contract.check_when_traced])
@pytest.mark.parametrize("case", CASES)
def test_contract(case, check):
    name, options = CASES[case]
    check(algorithms.get(name, pop_size=contract.SIZE, **options))


@pytest.mark.parametrize("name", algorithms.names())
def test_too_small_a_population_gives_the_minimum(name):
    with pytest.raises(ValueError, match=r"pop_size=2.* at least \d"):
        algorithms.get(name, pop_size=2)
