"""A rule system in words, in the user's names and units."""

import textwrap
from collections.abc import Sequence

import numpy as np

from jaxgde.fuzzy.models.system import RuleSystem

_LEVELS = ("very low", "low", "medium", "high", "very high")


def describe(model: RuleSystem, inputs: Sequence[str], outputs: Sequence[str]) -> str:
    """Return one IF-THEN paragraph per rule."""
    scaling = model.scaling
    assert scaling is not None
    weights = np.asarray(model.weights).reshape(*np.shape(model.weights)[:2], -1)
    lines = []
    for rule in range(model.n_rules):
        conditions = [
            _condition(inputs[j], shape, points, scaling.offset[j], scaling.span[j])
            for j, shape, points in (model.conditions(rule) if model.n_rules > 1 else [])
        ]
        lines += [f"Rule {rule + 1}", "  IF   " + ("\n  AND  ".join(conditions) or "always")]
        for column, name in enumerate(outputs):
            scaled = weights[rule, :, column] * np.ravel(scaling.y_span)[column]
            scaled[0] += np.ravel(scaling.y_offset)[column]
            formula = f"{name} = {_formula(scaled, inputs, scaling.offset, scaling.span)}"
            wrapped = textwrap.wrap(formula, 88, break_long_words=False, break_on_hyphens=False)
            lines.append("  THEN " + "\n         ".join(wrapped).replace("\0", " "))
    if weights.shape[1] > 1 + len(inputs):
        lines.append("where")
        for name, offset, span in zip(inputs, scaling.offset, scaling.span, strict=True):
            lines.append(f"  {name}' = pi * ({name} {_signed(-offset, 8)}) / {span:.6g}")
    return "\n".join(lines)


def _condition(name: str, shape: str, points: np.ndarray, offset: float, span: float) -> str:
    centre = points[0] if shape == "gaussian" else np.mean(points[1:-1])
    level = _LEVELS[int(np.clip(centre * len(_LEVELS), 0, len(_LEVELS) - 1))]
    # Enough digits to tell apart values that differ by a hundredth of the input's range.
    digits = 3 + max(0, int(np.log10(abs(offset) / span + 1)))
    if shape == "gaussian":
        about = _number(offset + span * centre, digits)
        return f"{name} is {level} (about {about}, give or take {_number(span * points[1], 3)})"
    corners = ", ".join(_number(offset + span * point, digits) for point in points)
    return f"{name} is {level} ({'triangle' if len(points) == 3 else 'trapezoid'} {corners})"


def _formula(
    weights: np.ndarray, inputs: Sequence[str], offset: np.ndarray, span: np.ndarray
) -> str:
    """Write a consequent. A null character stands for a space at which no line may break."""
    constant, *groups = np.split(weights, range(1, len(weights), len(inputs)))
    if groups:
        groups[0] = groups[0] / span
        constant = constant - groups[0] @ offset
    terms = [
        f"{_signed(weight, 6)} {form.format(name)}".replace(" ", "\0")
        for group, form in zip(groups, ["{}", "sin({}')", "cos({}')"], strict=False)
        for weight, name in zip(group, inputs, strict=True)
        if weight != 0
    ]
    return " ".join([f"{constant[0]:.6g}", *terms])


def _signed(value: float, digits: int) -> str:
    return f"{'-' if value < 0 else '+'} {abs(value):.{digits}g}"


def _number(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):.12g}"
