"""A quick test for the agents that may have to merge, by the cells of a grid."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._runtime import loops

# Agents are compared along at most so many directions, which mix at most so many coordinates.
_VIEWS, _MOST_COORDINATES = 4, 12
# JAX 0.10 unrolls a shorter row into a branch for each agent.
_SHORTEST_ROW = 64 if jax.__version_info__ < (0, 12) else 0


def _cells(positions: jax.Array, alive: jax.Array, reach: jax.Array) -> list[jax.Array]:
    """The last 16 bits of each agent's cell along a few directions. Neighbours differ by 0 or 1.

    The directions mix several coordinates, since bounds can pin any single one.
    """
    dim = positions.shape[2]
    axes = np.arange(0, dim, math.ceil(dim / _MOST_COORDINATES))
    # Each view rules out most pairs, so their count grows with the logarithm of the swarm's size.
    wanted = max((len(alive) - 1).bit_length() // 2, 1)
    groups = np.array_split(axes, min(len(axes), wanted, _VIEWS))
    views = [sum(positions[..., axis] for axis in group) / len(group) ** 0.5 for group in groups]
    size = sum(jnp.abs(positions[..., axis]) for axis in axes)
    # The cells are widened by the rounding error, which also keeps their numbers within 32 bits.
    largest = jnp.max(jnp.where(alive & (size < jnp.inf), size, 0), axis=0, keepdims=True)
    width = reach + max(8 * jnp.finfo(positions.dtype).eps.item(), 1e-9) * (reach + largest)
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
        spare = max(-n_agents % 16, _SHORTEST_ROW - n_agents)
        tables = [jnp.pad(table, ((0, 0), (0, spare))) for table in tables]
    live, *cells = jax.lax.optimization_barrier(tables)

    # This is a loop so that the N * N pairs are never in memory at once.
    def compare(other: jax.Array, neighbours: jax.Array) -> jax.Array:
        def of_other(table: jax.Array) -> jax.Array:
            return jax.lax.dynamic_slice_in_dim(table, other, 1, axis, allow_negative_indices=False)

        near = functools.reduce(jnp.maximum, [of_other(cell) - cell + 1 for cell in cells]) <= 2
        return neighbours + (near.astype(jnp.uint16) & of_other(live))

    neighbours = loops.fori_loop(0, n_agents, compare, jnp.zeros_like(live), unroll=unroll)
    return alive & ((jnp.moveaxis(neighbours, axis, 0)[:n_agents] > 1) | (n_agents >= 2**16))
