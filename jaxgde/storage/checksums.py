"""A few numbers that stand for an array, and still agree when only its last bits differ."""

from typing import Any

import jax
import numpy as np

from jaxgde.runtime.tracing.fingerprint import digest

Checksum = dict[str, Any] | str

# Differences of up to so many epsilons count as rounding. Single numbers are seldom computed in
# float32, and a change in their seventh digit may well be meant.
_ROUNDING = {"float64": 1024, "float32": 32, "float32 number": 2}
_PROJECTIONS = 3


def checksum(value: Any) -> Checksum:
    """Describe a number or an array in plain JSON values. Whole numbers are described exactly."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag])
    if array.dtype.name not in _ROUNDING:
        exact = array.astype(np.int64) if array.dtype.kind in "iu" else array
        return f"{array.shape} {digest(exact.tobytes())}"
    name, finite = array.dtype.name, np.isfinite(array).ravel()
    flat = np.where(finite, array.ravel(), 0).astype(float)
    rounding = _ROUNDING.get(f"{name} number" if array.ndim == 0 else name, _ROUNDING[name])
    tolerance, largest = rounding * float(np.finfo(name).eps), float(np.abs(flat).max(initial=0))
    shape = f"{name}{list(array.shape)}"
    if not finite.all():
        shape += " " + digest(str(array.ravel()[~finite].tolist()).encode() + finite.tobytes())
    if array.ndim == 0 or largest == 0:
        return near(shape, [float(flat.sum())], [tolerance * largest])
    # Small entries would be lost beside large ones, so the scale is partly logarithmic.
    pressed, generator = np.arcsinh(flat / largest * 100), np.random.RandomState(0)
    weights = (generator.uniform(-1, 1, flat.size) for _ in range(_PROJECTIONS))
    sums = [float(np.sum(pressed * each)) for each in weights]
    spread = tolerance * flat.size**0.5
    return near(shape, [largest, *sums], [tolerance * largest, *[spread] * _PROJECTIONS])


def near(kind: str, values: list[float], tolerances: list[float]) -> dict[str, Any]:
    """Describe numbers that may each be off by a tolerance."""
    return {"kind": kind, "near": values, "within": tolerances}


def agree(stored: Any, current: Any) -> bool:
    """Compare two JSON values, allowing for rounding in the checksums that they hold."""
    if isinstance(stored, dict) and isinstance(current, dict):
        if "near" in stored and stored["kind"] == current.get("kind"):
            rows = zip(stored["near"], current["near"], stored["within"], strict=True)
            return all(abs(a - b) <= tolerance for a, b, tolerance in rows)
        return all(agree(value, current.get(key)) for key, value in stored.items())
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(agree, stored, current))
    return stored == current
