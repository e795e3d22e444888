"""Problems by name."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from jaxgde.core import checks
from jaxgde.problems import bbob, cec, constrained, design, nist
from jaxgde.problems.classic import CLASSIC, THESIS, classic
from jaxgde.problems.pareto import dtlz, wfg, zdt
from jaxgde.problems.problem import Problem

_BUILDERS: dict[str, Callable[..., Problem]] = {
    **dict.fromkeys(CLASSIC, classic),
    **dict.fromkeys(design.DESIGNS, design.design),
    **dict.fromkeys(bbob.NAMES, bbob.bbob),
    **{name: cec.cec for year in cec.NAMES.values() for name in year},
    **dict.fromkeys(constrained.NAMES, constrained.constrained),
    **dict.fromkeys(nist.NAMES, nist.nist),
    **dict.fromkeys(zdt.NAMES, zdt.zdt),
    **dict.fromkeys(dtlz.NAMES, dtlz.dtlz),
    **dict.fromkeys(wfg.NAMES, wfg.wfg),
}
SUITES: dict[str, Iterable[str]] = {
    "thesis": THESIS,
    "bbob": bbob.NAMES,
    **{f"cec{year}": listed for year, listed in cec.NAMES.items()},
    "constrained": constrained.NAMES,
    "nist": nist.NAMES,
    "design": design.DESIGNS,
    "zdt": zdt.NAMES,
    "dtlz": dtlz.NAMES,
    "wfg": wfg.NAMES,
}
_ALIASES = {f"f{number}": name for number, name in enumerate(THESIS, 1)}


def names(suite: str | None = None) -> list[str]:
    """Return the names of all problems, or of one suite.

    The suites are "thesis", "bbob", "cec2017", "cec2022", "constrained", "nist" and "design";
    and with several objectives, "zdt", "dtlz" and "wfg".
    """
    if suite is None:
        return list(_BUILDERS)
    checks.one_of("suite", suite, SUITES)
    return list(SUITES[suite])


def get(name: str, dim: int | None = None, **options: Any) -> Problem:
    """Return a problem by name. The thesis's functions also answer to "f1" to "f13".

    Args:
        name: One of `names()`.
        dim: The dimension, where it is free: 30 by default, and 10 for BBOB and CEC.
        **options: For the classic functions, `shift` and `rotate`: seeds that move the optimum to
            a random point and turn the function about it. For BBOB, COCO's `instance`. For
            NIST, `start`, 1 or 2, for no bounds and that starting point. For DTLZ and WFG,
            `objectives`, which is 3 by default.
    """
    name = _ALIASES.get(name, name) if isinstance(name, str) else name
    checks.one_of("problem", name, _BUILDERS)
    for option in options:
        known = list(inspect.signature(_BUILDERS[name]).parameters)[1:]
        checks.one_of(f"{name} option", option, known)
    return _BUILDERS[name](name, dim, **options)
