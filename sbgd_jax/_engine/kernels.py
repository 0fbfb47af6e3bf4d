"""Two computations of the algorithm, in the forms that XLA runs fast."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbgd_jax import _loops as loops

_VIEWS = 3


def power(share: jax.Array, exponent: ArrayLike) -> jax.Array:
    """`share**exponent`. A general power costs more than all the rest of the exchange."""
    common = (exponent == 1) | (exponent == 2)

    def product() -> jax.Array:
        return jnp.where(exponent == 1, share, share * share)

    def general() -> jax.Array:  # Not by pow, which is not vectorised.
        return jnp.where(common, product(), jnp.exp(exponent * jnp.log(share)))

    return loops.cond(jnp.all(common), product, general)


def may_merge(positions: jax.Array, alive: jax.Array, reach: jax.Array) -> jax.Array:
    """A cheap test that never misses an agent with a neighbour.

    It compares all pairs along a few fixed directions only, by the last 16 bits of the number of
    their cell. The directions mix all coordinates, since bounds can pin any single one.
    """
    dim = positions.shape[2]
    if dim <= _VIEWS:
        views = [positions[..., axis] for axis in range(min(dim, 2))]
        size = sum(jnp.abs(view) for view in views)
    else:
        basis = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, _VIEWS)))[0]
        seen = jnp.matmul(positions, basis.astype(positions.dtype), precision="highest")
        views = [seen[..., axis] for axis in range(_VIEWS)]
        size = dim**0.5 * jnp.linalg.norm(positions, axis=2)
    # Wider by the rounding, which also keeps the cells' numbers within 32 bits.
    largest = jnp.max(jnp.where(alive & (size < jnp.inf), size, 0), axis=0, keepdims=True)
    width = reach + max(4 * jnp.finfo(positions.dtype).eps.item(), 1e-9) * (reach + largest)
    cells = [jnp.floor(view / width).astype(jnp.int32).astype(jnp.uint16) for view in views]
    # With too few trials to fill a CPU's vectors, the agents go last instead.
    axis = int(alive.shape[1] < min(32, len(alive)))
    tables = [jnp.moveaxis(table, 0, axis) for table in (alive.astype(jnp.uint16), *cells)]
    live, *cells = jax.lax.optimization_barrier(tables)

    # A loop, so that the N * N pairs are never in memory at once.
    def compare(other: jax.Array, neighbours: jax.Array) -> jax.Array:
        gaps = [jax.lax.dynamic_slice_in_dim(cell, other, 1, axis) - cell + 1 for cell in cells]
        near = functools.reduce(jnp.maximum, gaps) <= 2
        return neighbours + jnp.where(near, jax.lax.dynamic_slice_in_dim(live, other, 1, axis), 0)

    neighbours = loops.fori_loop(0, len(alive), compare, jnp.zeros_like(live), unroll=4)
    return alive & ((jnp.moveaxis(neighbours, axis, 0) > 1) | (len(alive) >= 2**16))
