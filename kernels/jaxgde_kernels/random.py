"""Counter-based random numbers, keyed from `jax.random`."""

import functools
import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxgde_kernels.fusion import fence, on_accelerator
from jaxgde_kernels.trig import cospi

Words = TypeVar("Words", Array, np.ndarray)
Shape = tuple[int, ...]
SOURCES = ("hash", "jax")
_GOLDEN = 0x9E3779B9
_MOST_CONSTANT_WORDS = 2**16


def mix(x: Words) -> Words:
    """Permute 32-bit words by xorshifts and multiplications (constants from Hash Prospector)."""
    x = (x ^ (x >> 16)) * np.uint32(0x21F0AAAD)
    x = (x ^ (x >> 15)) * np.uint32(0x735A2D97)
    return x ^ (x >> 15)


@jax.jit  # like the others here, so that its trace is made once and then reused
def _keyed(scattered: Array, key: Array) -> Array:
    # Adding it back lets words repeat by chance, which a permutation never would.
    return mix((scattered ^ key[0]) * np.uint32(_GOLDEN) + key[1]) + scattered


@functools.partial(jax.jit, static_argnums=2)
def _scattered(odd: Array, offset: Array, count: int) -> Array:
    return mix(lax.iota(np.uint32, count) * odd + offset)


def hash_counters(key: Array, draw: int, count: int) -> Array:
    """Return the first `count` words of one draw under a key of two 32-bit words."""
    # `scattered` does not depend on the key, so it is computed once, outside the loop.
    odd, offset = np.uint32(2 * draw + 1), np.uint32(draw * _GOLDEN % 2**32)
    if on_accelerator() and count <= _MOST_CONSTANT_WORDS:  # there it would cost a launch a step
        return _keyed(mix(np.arange(count, dtype=np.uint32) * odd + offset), key)
    return _keyed(_scattered(odd, offset, count), key)


def as_key(words: ArrayLike) -> Array:
    """Wrap two 32-bit words as a Threefry key."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def fold(words: ArrayLike, number: Array | int) -> Array:
    """Derive key number `number` with `jax.random.fold_in`, as two 32-bit words."""
    return jax.random.key_data(jax.random.fold_in(as_key(words), number))


@functools.partial(jax.jit, static_argnums=2)
def step_key(key: Array, step: Array, source: str) -> Array:
    """Derive the key of one step from a run's key."""
    if source == "jax":
        return fold(key, step)
    counters = 2 * step.astype(np.uint32) + lax.iota(np.uint32, 2)
    return mix(mix(mix(mix(counters) + key) ^ key[::-1]) + key)


@functools.partial(jax.jit, static_argnums=2)
def _threefry(key: Array, draw: Array, shape: Shape) -> Array:
    return jax.random.bits(as_key(fold(key, draw)), shape, np.uint32)


@jax.jit
def below(words: Array, limit: Array | int) -> Array:
    """Map words to integers in [0, limit): the high half of the 64-bit product."""
    bound = jnp.asarray(limit).astype(np.uint32)
    high, low, bound_high, bound_low = words >> 16, words & 0xFFFF, bound >> 16, bound & 0xFFFF
    middle = high * bound_low + ((low * bound_low) >> 16)
    carry = (low * bound_high + (middle & 0xFFFF)) >> 16
    return (high * bound_high + (middle >> 16) + carry).astype(np.int32)


class Random:
    """The random numbers of one step, which `Algorithm.propose` gets as `rng`.

    Each call is a new, independent draw, so there are no keys to split. Do not use an instance
    inside the body of a `scan` or `while_loop`: calls are counted when the code is traced, so every
    iteration would get the same numbers.

    Args:
        key: The step's key, as two 32-bit words.
        dtype: The type of the floats that are drawn.
        source: "hash" for a fast hash of a counter, or "jax" for `jax.random`.
        first_draw: Where the count of draws starts. Instances that share a key are independent as
            long as their counts do not overlap.
    """

    def __init__(
        self, key: Array, dtype: DTypeLike, source: str = "hash", first_draw: int = 0
    ) -> None:
        self.key = key
        self.dtype = np.dtype(dtype)
        self.source = source
        self._draw = first_draw

    def bits(self, shape: Shape) -> Array:
        """Draw random bits.

        Args:
            shape: The shape of the result.

        Returns:
            Unsigned 32-bit integers.
        """
        self._draw += 1
        if self.source == "jax":
            return fence(_threefry(self.key, np.uint32(self._draw), shape))
        words = hash_counters(self.key, self._draw, math.prod(shape))
        return (fence(words) if len(shape) > 1 else words).reshape(shape)

    def integers(self, limit: Array | int, shape: Shape) -> Array:
        """Draw whole numbers uniformly.

        Args:
            limit: One more than the greatest number.
            shape: The shape of the result.

        Returns:
            32-bit integers from 0 to `limit - 1`.
        """
        return below(self.bits(shape), limit)

    def uniform(self, shape: Shape) -> Array:
        """Draw floats uniformly.

        Args:
            shape: The shape of the result.

        Returns:
            Numbers in [0, 1), at the full resolution of `dtype`.
        """
        if self.dtype == np.float32:
            return self._top_bits(shape, 24, self.dtype) * 2.0**-24
        high = self.bits(shape)
        if self.source == "jax":
            low = self.bits(shape)
        else:  # One more multiplication is enough for digits below 2**-32.
            counters = lax.iota(np.uint32, high.size).reshape(shape) * np.uint32(_GOLDEN)
            low = (high ^ (counters + self.key[0])) * np.uint32(0x85EBCA6B)
        signed, fine = (words.astype(np.int32).astype(self.dtype) for words in (high, low >> 11))
        return (signed * 2.0**-32 + 0.5) + fine * 2.0**-53

    def chance(self, probability: Array | float, shape: Shape) -> Array:
        """Draw booleans.

        Args:
            probability: The chance of True, to within 2**-30. An array is broadcast to `shape`.
            shape: The shape of the result.

        Returns:
            The booleans.
        """
        threshold = (jnp.asarray(probability, self.dtype) * 2.0**30).astype(np.int32)
        return self._top_bits(shape, 30, np.int32) < threshold

    def open_uniform(self, shape: Shape) -> Array:
        """Draw floats uniformly, but never 0 or 1, so that their logarithms are finite.

        Args:
            shape: The shape of the result.

        Returns:
            Numbers in (0, 1). They are float32, whatever `dtype` is.
        """
        return (self._top_bits(shape, 23, np.float32) + 0.5) * 2.0**-23

    def normal(self, shape: Shape) -> Array:
        """Draw from the standard normal distribution.

        Args:
            shape: The shape of the result.

        Returns:
            Numbers of type `dtype`, with the resolution of float32. None lies beyond about ±5.8.
        """
        radius = jnp.sqrt(-2 * jnp.log(self.open_uniform(shape)))
        return (radius * cospi(self.open_uniform(shape))).astype(self.dtype)

    def normals(self, rows: int, width: int) -> Array:
        """Draw a large matrix from the standard normal distribution, faster than `normal` does.

        Args:
            rows: The number of rows.
            width: The number of columns.

        Returns:
            The matrix, of type `dtype`.
        """
        shape = rows, -(-width // 2)
        radius = fence(jnp.sqrt(-2 * jnp.log(self.open_uniform(shape))))
        turn = 2 * self.open_uniform(shape)
        return jnp.hstack([radius * cospi(turn), radius * cospi(turn - 0.5)])[:, :width].astype(
            self.dtype
        )

    def _top_bits(self, shape: Shape, count: int, dtype: DTypeLike) -> Array:
        # Signed integers convert to floats in one vector instruction; unsigned ones may not.
        return (self.bits(shape) >> (32 - count)).astype(np.int32).astype(dtype)
