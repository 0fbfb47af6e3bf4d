"""Two computations of the algorithm, powers and neighbours, in the forms that XLA runs fast."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbgd_jax._runtime import loops

# Agents are compared along so many directions, which mix at most so many coordinates.
_VIEWS, _MOST_COORDINATES = 3, 32


def power(share: jax.Array, exponent: ArrayLike) -> jax.Array:
    """`share**exponent`. A general power costs more than all the rest of the exchange."""
    common = (exponent == 1) | (exponent == 2)

    def product() -> jax.Array:
        return jnp.where(exponent == 1, share, share * share)

    def general() -> jax.Array:  # XLA vectorises exp and log, but not pow.
        return jnp.where(common, product(), jnp.exp(exponent * jnp.log(share)))

    return loops.cond(jnp.all(common), product, general)


def _cells(positions: jax.Array, alive: jax.Array, reach: jax.Array) -> list[jax.Array]:
    """The last 16 bits of each agent's cell along a few directions. Neighbours differ by 0 or 1.

    The directions mix many coordinates, since bounds can pin any single one.
    """
    positions = positions[..., :: -(-positions.shape[2] // _MOST_COORDINATES)]
    dim = positions.shape[2]
    if dim <= _VIEWS:
        views = [positions[..., axis] for axis in range(min(dim, 2))]
        size = sum(jnp.abs(view) for view in views)
    else:
        # One sum gives the views and a bound on their terms, and fills a vector.
        basis = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, _VIEWS + 1)))[0]
        terms = positions[..., None] * basis.astype(positions.dtype)[None, None]
        is_view = (np.arange(_VIEWS + 1) < _VIEWS)[None, None, None]
        seen = jnp.sum(jnp.where(is_view, terms, jnp.abs(positions)[..., None]), axis=2)
        views, size = [seen[..., axis] for axis in range(_VIEWS)], dim**0.5 * seen[..., _VIEWS]
    # The cells are widened by the rounding error, which also keeps their numbers within 32 bits.
    largest = jnp.max(jnp.where(alive & (size < jnp.inf), size, 0), axis=0, keepdims=True)
    width = reach + max(4 * jnp.finfo(positions.dtype).eps.item(), 1e-9) * (reach + largest)
    return [jnp.floor(view * (1 / width)).astype(jnp.int32).astype(jnp.uint16) for view in views]


def may_merge(
    positions: jax.Array, alive: jax.Array, reach: jax.Array, unroll: int = 4
) -> jax.Array:
    """A mask of the agents that may have a neighbour within reach. It never misses one."""
    n_agents, n_trials = alive.shape
    # With too few trials to fill a CPU's vectors, the agents go last instead.
    axis = int(n_trials < min(32, n_agents))
    tables = [
        jnp.moveaxis(table, 0, axis)
        for table in (alive.astype(jnp.uint16), *_cells(positions, alive, reach))
    ]
    if axis:
        tables = [jnp.pad(table, ((0, 0), (0, -n_agents % 16))) for table in tables]
    live, *cells = jax.lax.optimization_barrier(tables)

    # This is a loop so that the N * N pairs are never in memory at once.
    def compare(other: jax.Array, neighbours: jax.Array) -> jax.Array:
        def of_other(table: jax.Array) -> jax.Array:
            return jax.lax.dynamic_slice_in_dim(table, other, 1, axis, allow_negative_indices=False)

        near = functools.reduce(jnp.maximum, [of_other(cell) - cell + 1 for cell in cells]) <= 2
        return neighbours + jnp.where(near, of_other(live), 0)

    neighbours = loops.fori_loop(0, n_agents, compare, jnp.zeros_like(live), unroll=unroll)
    return alive & ((jnp.moveaxis(neighbours, axis, 0)[:n_agents] > 1) | (n_agents >= 2**16))
