"""A short seeded trajectory of every algorithm, so that no change shifts results unseen.

After a change that is meant to shift some, `python tests/pins.py NAME ...` records those again.
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import contract
import jaxgde

PATH = Path(__file__).parent / "fixtures" / "trajectories.json"
AMPLE = "auto on an ample budget"
NAMES = sorted({*jaxgde.algorithms.names(), *contract.CASES})


def every_phase():
    """Each turn's phase, start, size and an early trial. No value depends on rounding."""
    auto, turns = jaxgde.Auto(), {"phase": [], "nfev": [], "size": [], "x": []}
    state = auto.init(3, [(-5, 5)] * 2, max_evals=12_000)
    while state.nfev < 11_900:
        points = np.asarray(auto.ask(state))
        if state.age == 0:
            turns["phase"].append(state.algorithm.paths(state)["phase"])
            turns["nfev"].append(state.nfev)
            turns["size"].append(len(points))
        if state.age == 2:
            turns["x"].append(points[0, 0])
        state = auto.tell(state, np.arange(len(points)))
    return turns


def trajectory(name, **options):
    if name == AMPLE:
        return every_phase()
    # A model's fit magnifies rounding, so its pin is short.
    setting, budget = contract.LARGE, 85 if name == "quadratic-es" else 1407
    result = contract.run(contract.case(name, setting), setting, max_evals=budget, **options)
    if options.get("runs"):
        result = jax.tree.map(lambda leaf: leaf[0], result)
    # L-BFGS lands on the minimum, where rounding alone decides when it has stalled and restarts.
    paths = {f"path {key}": path[-4:] for key, path in result.paths.items() if name != "lbfgs"}
    return {"nfev": [result.nfev], "x": result.x[:6], "history": result.history[::2], **paths}


def check(name, **options):
    pinned, found = json.loads(PATH.read_text())[name], trajectory(name, **options)
    assert set(found) == set(pinned)
    for key, values in pinned.items():
        # F and CR are drawn in float32, whose last digit differs between processors. A coordinate
        # may be near zero by chance, so its error is measured against the box.
        np.testing.assert_allclose(found[key], values, 1e-4, 1e-5 * (key == "x"), err_msg=key)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    pins = json.loads(PATH.read_text()) if PATH.exists() else {}
    for name in sys.argv[1:] or [*NAMES, AMPLE]:
        pins[name] = {k: [float(f"{v:.7g}") for v in row] for k, row in trajectory(name).items()}
    lines = [f"{json.dumps(name)}: {json.dumps(pins[name])}" for name in sorted(pins)]
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
