"""A program written against commit 8475f82, which ran it to write the files in `FOLDER`.

The checkpoints were stopped after four generations, and `ends.json` has how that commit went on.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import NonlinearConstraint

import jaxgde

FOLDER = Path(__file__).parents[1] / "fixtures" / "8475f82"
BOX, CENTRE = [(-5.0, 5.0)] * 3, pd.Series([1.0, 2.0, 3.0], index=list("abc"))
SPHERE = NonlinearConstraint(lambda x: jnp.sum(x**2), 4, 4)
ROWS = np.linspace(0, 1, 40)[:, None]


def bowl(x):
    return jnp.sum((x - CENTRE.to_numpy()) ** 2)


def shaky(x, key):
    return bowl(x) + jax.random.normal(key, (), x.dtype)


@jax.custom_vjp
def ruled(x):
    return bowl(x) + x[0] ** 4


ruled.defvjp(
    lambda x: (ruled(x), x),
    lambda x, g: (g * (2 * (x - CENTRE.to_numpy())).at[0].add(4 * x[0] ** 3),),
)


def simulator(x):
    if x[0] < -3:
        raise ArithmeticError("out of range")
    return float(((x - CENTRE) ** 2).sum())


def searches(own):
    """The arguments of each search. `own` is the class that `with_hooks` returns."""
    de, host = jaxgde.DE(pop_size=12), jaxgde.HostObjective(simulator, on_error="worst")
    return {
        "constrained": {"fun": bowl, "algorithm": de, "constraints": lambda x: x[0]},
        "equality": {"fun": bowl, "algorithm": jaxgde.LSRTDE(pop_size=12), "constraints": SPHERE},
        "noisy": {"fun": shaky, "algorithm": de, "noisy": True, "constraints": lambda x: x[0]},
        "auto": {"fun": bowl, "algorithm": "auto"},
        "gradient": {"fun": ruled, "algorithm": "adam"},
        "host": {"fun": host, "algorithm": de},
        "hooks with an equality": {"fun": bowl, "algorithm": own(), "constraints": SPHERE},
        "hooks with noise": {"fun": shaky, "algorithm": own(), "noisy": True},
    }


def with_hooks():
    class Own(jaxgde.DE):
        """Each of its hooks changes its runs."""

        keeps_scores = False

        def for_constraints(self):
            return super().for_constraints().replace(pop_size=10)

        def for_noise(self, max_evals, dim):
            return super().for_noise(max_evals, dim).replace(pop_size=4 * dim + 2)

        def rescored(self, state, judge):
            new = super().rescored(state, judge)
            return new.replace(population=new.population[::-1], fitness=new.fitness[::-1])

    return Own


def search(options, **more):
    return jaxgde.minimize(**options, bounds=BOX, runs=2, max_evals=360, dtype="float64", **more)


def study():
    problems = [
        jaxgde.Problem("own", bowl, BOX, 0.0),
        jaxgde.Problem("equality", bowl, BOX, constraints=SPHERE),
        jaxgde.Problem("noisy", shaky, BOX, noisy=True),
        jaxgde.Problem("host", jaxgde.HostObjective(simulator, on_error="worst"), BOX),
        jaxgde.problems.get("cec2022-f1", 10),
    ]
    return jaxgde.Study([jaxgde.JDE(pop_size=12), "auto"], problems, 2, max_evals=240)


def gradient_study():
    return jaxgde.Study(["lbfgs"], [jaxgde.Problem("ruled", ruled, BOX)], 2, max_evals=60)


def write():
    ends = {}
    for name, options in searches(with_hooks()).items():
        path = FOLDER / f"{name.replace(' ', '-')}.npz"
        search(options, checkpoint=path, callback=lambda result: result.nit[0] == 4)
        whole = search(options)
        ends[name] = {"fun": whole.fun.tolist(), "x": whole.x.tolist(), "nfev": whole.nfev.tolist()}
    (FOLDER / "ends.json").write_text(json.dumps(ends) + "\n")
    study().run(FOLDER / "study")
    gradient_study().run(FOLDER / "gradient-study")
    model = jaxgde.fuzzy.FLFSRegressor(rules=2).fit(ROWS, np.sin(3 * ROWS[:, 0]))
    model.save(FOLDER / "model.json")
    (FOLDER / "predictions.json").write_text(json.dumps(model.predict(ROWS[::8]).tolist()) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if jaxgde.__version__ != "0.1.0":
        sys.exit("Only commit 8475f82 may write these files.")
    write()
