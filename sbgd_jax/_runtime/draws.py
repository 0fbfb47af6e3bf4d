"""Cheap random numbers in float32, for the search and the swarms.

They come from NumPy on the host, and from a hash of the key and the turn in a compiled loop.
"""

import math
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._runtime.arrays import Array, barrier

# The hash is the finalizer of MurmurHash3, and the stride is the golden ratio's share of 2^32.
_ROUNDS, _LAST_SHIFT, _STRIDE = ((16, 0x85EBCA6B), (13, 0xC2B2AE35)), 16, 0x9E3779B9
_DRAWS_OF_A_STREAM = 16  # A turn draws at most so often, so that two phases never share a counter.


class Draws(Protocol):
    def uniform(self, *shape: int) -> Array: ...
    def normal(self, *shape: int) -> Array: ...


class HostDraws:
    def __init__(self, key: jax.Array) -> None:
        self._generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))

    def uniform(self, *shape: int) -> Array:
        return self._generator.random(shape, np.float32)

    def normal(self, *shape: int) -> Array:
        return self._generator.standard_normal(shape, np.float32)


def hashed(bits: Array) -> Array:
    """A one-to-one mixing of 32 bits."""
    for shift, factor in _ROUNDS:
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> _LAST_SHIFT)


class TracedDraws:
    """One turn's draws. With `jax.random`, the loop takes a fifth longer to compile and to run."""

    def __init__(self, key: jax.Array, turn: Array, stream: int) -> None:
        self._key, self._turn, self._count = key, turn, stream * _DRAWS_OF_A_STREAM

    def uniform(self, *shape: int) -> Array:
        self._count += 1
        first, second = jax.random.key_data(self._key)
        turn = hashed(first + hashed(hashed(second) + jnp.asarray(self._turn, jnp.uint32)))
        counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        bits = hashed(counter * np.uint32(_STRIDE) + barrier(hashed(turn + self._count)))
        digits = np.finfo(np.float32).nmant
        return barrier(((bits & (2**digits - 1)).astype(jnp.float32) + 0.5) / 2**digits)

    def normal(self, *shape: int) -> Array:
        return barrier(2**0.5 * jax.lax.erf_inv(2 * self.uniform(*shape) - 1))


def normal_like(x: jax.Array, key: jax.Array) -> jax.Array:
    """Standard normal numbers in x's shape. `jax.random` would take most of a cheap iteration."""
    # A CPU vectorises along the last axis only, which in x may be short.
    return TracedDraws(key, 0, 0).normal(x.size).reshape(x.shape)
