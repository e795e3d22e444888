"""A small search of each kind. As a script, it saves their results in a folder."""

import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxgde

SMALL = {"runs": 3, "generations": 4, "algorithm": jaxgde.GDE(pop_size=8)}
CHOICES = {
    "rate": jaxgde.Real(1e-3, 1, log=True),
    "layers": jaxgde.Choice([(8,), (8, 8), None]),
    "<kind>": jaxgde.Choice(["<b>", "=x"]),
    "squash": jaxgde.Choice([np.tanh, np.sin]),
    "status": jaxgde.Integer(1, 5),
}
INPUTS = np.linspace(-1, 1, 16)[:, None]


def network():
    return eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))


def network_loss(model):
    return jnp.mean((jax.vmap(model)(INPUTS) - INPUTS**2) ** 2)


def by_choices(x):
    return x["squash"](x["rate"]) + len(x["layers"] or ()) + x["status"] + len(x["<kind>"])


def by_parts(x):
    return jnp.sum(x["w"] ** 2) + x["pair"][0] ** 2, {"first": x["w"][0]}


def two_goals(x):
    return jnp.array([jnp.sum(x**2), jnp.sum((x - 1) ** 2)])


SEARCHES = {
    "runs": lambda: jaxgde.minimize(jaxgde.problems.get("sphere", 3), diversity=True, **SMALL),
    "pytree": lambda: jaxgde.minimize(
        by_parts,
        jaxgde.Box(-1, {"w": np.ones((2, 2)), "pair": (np.array(1.0), np.ones(2))}),
        has_aux=True,
        **SMALL,
    ),
    "choices": lambda: jaxgde.minimize(jaxgde.HostObjective(by_choices), CHOICES, **SMALL),
    "network": lambda: jaxgde.minimize(network_loss, jaxgde.Box.around(network(), 1), **SMALL),
    "front": lambda: jaxgde.minimize(
        two_goals,
        [(-2, 2)] * 2,
        "gde3",
        objectives=["near 0", "near 1"],
        front_size=6,
        diversity=True,
        runs=3,
        generations=4,
    ),
}

if __name__ == "__main__":
    for name, search in SEARCHES.items():
        search().save(Path(sys.argv[1], f"{name}.npz"))
