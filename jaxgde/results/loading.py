"""Results that were saved."""

import dataclasses
import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jaxgde.core.space import Box
from jaxgde.core.space.variables import Choice, Options
from jaxgde.core.types import PyTree
from jaxgde.output import files
from jaxgde.results import pytrees
from jaxgde.results.evaluated import Evaluated
from jaxgde.results.fit import Fit
from jaxgde.results.front import Front
from jaxgde.results.result import Result
from jaxgde.results.runs import FORMAT_VERSION, timed

_CLASSES = {"Result": Result, "Front": Front, "Fit": Fit}
_POINTS = ("x", "population", "on_bound")
# The fields that a file may lack.
_ADDED = {"_problems": {"value": False}} | {
    name: {"value": None}
    for name in ("_evaluated", "metric_history", "metric_nfev", "_feasible_from", "_seconds")
}


def load(path: str | os.PathLike[str], like: PyTree = None) -> Result | Front | Fit:
    """Read what the `save` of a result or a fit wrote. No code in the file is run.

    Args:
        path: The file.
        like: The model, bounds or `Box` that was searched. It is needed only if `x` holds classes
            or functions of your own, such as an Equinox model or a `Choice` of functions. Without
            it, a model comes back as nested dicts of its arrays, and a function as its name.
            For a `Fit`, it is the function that was fitted, which `plot` and `predict` need.

    Returns:
        The `Result`, `Front` or `Fit`, with NumPy arrays.

    Examples:
        >>> import jaxgde
        >>> result = jaxgde.minimize(jaxgde.problems.get("sphere", 3), runs=4, generations=50)
        >>> result.save("result.npz")
        >>> jaxgde.load("result.npz").x.shape
        (4, 3)
    """
    arrays = files.load_arrays(Path(path), "result", FORMAT_VERSION)
    with files.reading(Path(path)):
        header, kind = json.loads(arrays["fields"].item()), _CLASSES[arrays["class"].item()]
        header = _ADDED | header
        plain = pytrees.Decoder(arrays, _options)
        fields = {each.name: _field(plain, header, each.name) for each in dataclasses.fields(kind)}
        if kind is Fit:
            return Fit._from_saved(fields | {"model": like})
        seconds = _field(plain, header, "_seconds")
        seconds = seconds if seconds is None else np.reshape(seconds, np.shape(fields["status"]))
    # The file is whole, so any fault from here on is the template's.
    decode, template = pytrees.Decoder(arrays, _options), () if like is None else (_template(like),)
    fields |= {name: decode(header[name], *template) for name in _POINTS}
    if fields["_evaluated"] is not None:
        fields["_evaluated"] = Evaluated(decode(header["_evaluated"], *map(_by_column, template)))
    if lost := ", ".join(dict.fromkeys(decode.lost)):
        warnings.warn(
            f"{path} holds {lost}, which came back as dicts or names. To get them whole, give the "
            "model or bounds that were searched: jaxgde.load(path, like=...).",
            stacklevel=2,
        )
    return timed(kind(**fields), seconds)


def _field(decode: pytrees.Decoder, header: pytrees.Json, name: str) -> PyTree:
    described = header[name]
    try:
        return decode(described)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"its field {name} cannot be read ({error!r})") from None


def _options(leaf: object) -> Sequence[object] | None:
    return tuple(leaf.options) if isinstance(leaf, Choice) else None


def _by_column(template: PyTree) -> dict[str, Choice]:
    """Name the choices of a template as a table of points does."""
    found = jax.tree.leaves_with_path(template)
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in found
        if isinstance(leaf, Choice)
    }


def _template(like: PyTree) -> PyTree:
    """Turn a box into a point, with each choice in the place of its option."""
    if not isinstance(like, Box):
        return like
    layout = like.layout
    point = layout.treedef.flatten_up_to(layout.unravel(np.zeros(layout.dim)))
    varied = [place for place, shape in enumerate(layout.shapes) if shape is not None]
    for place, coding in zip(varied, layout.codings, strict=False):
        if isinstance(coding, Options):
            point[place] = Choice([each.value for each in coding.options])
    return layout.treedef.unflatten(point)
