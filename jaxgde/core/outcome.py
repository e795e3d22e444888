"""How a run ends: why it stopped, and what it found."""

import enum

from jaxgde.core.trail import Trail
from jaxgde.core.tree import Node
from jaxgde.core.types import Numbers, PyTree


class Status(enum.IntEnum):
    """Why a run stopped, or how a fit ended. `message` says the same in words."""

    RUNNING = 0
    GENERATIONS = 1
    MAX_EVALS = 2
    TARGET = 3
    CONVERGED = 4
    CALLBACK = 5
    NO_FINITE_VALUE = 6
    INFEASIBLE = 7
    TIME = 8
    INTERRUPTED = 9
    MISMATCH = 10
    UNBOUNDED = 11
    NO_GRADIENT = 12
    BAD_BOUNDS = 13
    BAD_DATA = 14
    TOO_FEW_POINTS = 15
    CONSTANT_DATA = 16
    UNDETERMINED = 17
    EXHAUSTED = 18


MESSAGES = {
    Status.RUNNING: "The run has not finished.",
    Status.GENERATIONS: "All generations were run.",
    Status.MAX_EVALS: "Another generation would have exceeded max_evals.",
    Status.TARGET: "The target was reached.",
    Status.CONVERGED: "The population's values agree to within the tolerance.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.NO_FINITE_VALUE: "The objective was never finite. Check it, and the bounds.",
    Status.INFEASIBLE: "No point met the constraints. Check them, or raise the budget.",
    Status.TIME: "The time ran out.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.MISMATCH: "The search saw another value at x than the objective gives when it is called.",
    Status.UNBOUNDED: "The objective falls without limit. Check it, or give bounds.",
    Status.NO_GRADIENT: (
        "The gradient was never finite, so no descent could move. Look for a square root or a norm "
        "at zero, or search without gradients."
    ),
    Status.BAD_BOUNDS: "No point lies within this problem's bounds. Check their order, and for NaN.",
    Status.BAD_DATA: (
        "A value is infinite, a sigma is not positive, or a count is negative. Mark a missing point by NaN."
    ),
    Status.TOO_FEW_POINTS: "There are fewer points than parameters to fit.",
    Status.CONSTANT_DATA: "All the points have one value, which tells nothing of their noise.",
    Status.UNDETERMINED: "The data do not determine some parameters. Fix one, or simplify the model.",
    Status.EXHAUSTED: "Every point of the space has been evaluated.",
}


class Outcome(Node):
    """A run's arrays, which a ranking turns into what a user gets. See `Result` for most of them.

    Points are flat, and the curves have their full length. Several runs are stacked.

    Attributes:
        score: What orders the runs. Lower is better.
        hits: As in `Run`.
        recorded: As in `Run`.
        trail: As in `Run`, until the metric has been measured along it.
        key: For further evaluations of a noisy function.
        details: Whatever the ranking needs for its final stage and its report.
        problem: Its row in what `Each` marks, if there are several problems.
    """

    x: PyTree
    fun: Numbers
    nfev: Numbers
    nit: Numbers
    success: Numbers
    status: Numbers
    violation: Numbers
    history: Numbers
    history_nfev: Numbers
    paths: dict[str, Numbers]
    failures: Numbers
    score: Numbers
    hits: Numbers | None
    recorded: Numbers | None
    population: Numbers | None = None
    population_fun: Numbers | None = None
    trail: Trail | None = None
    metric_history: Numbers | None = None
    metric_nfev: Numbers | None = None
    key: Numbers | None = None
    aux: PyTree = None
    details: PyTree = None
    problem: Numbers | None = None
