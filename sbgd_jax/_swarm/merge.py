"""Step 4: agents that meet become one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._swarm.agents import Agents
from sbgd_jax._swarm.methods import SBGD
from sbgd_jax._swarm.state import indices, lowest

_VIEWS = 3


def _may_merge(positions: jax.Array, alive: jax.Array, reach: jax.Array) -> jax.Array:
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

    neighbours = jax.lax.fori_loop(0, len(alive), compare, jnp.zeros_like(live), unroll=4)
    return alive & ((jnp.moveaxis(neighbours, axis, 0) > 1) | (len(alive) >= 2**16))


def merge(
    agents: Agents,
    method: SBGD,
    positions: jax.Array,
    heights: jax.Array,
    masses: jax.Array,
    alive: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The masses and the mask after each agent has joined the lowest one within reach."""
    n_agents, n_trials, dim = positions.shape
    if n_agents == 1:
        return masses, alive
    reach = jnp.asarray(method.tol_merge)
    own = indices(alive)
    trials = jnp.arange(n_trials, dtype=jnp.int32)[None]
    queue = agents.pack(_may_merge(positions, alive, reach) & (reach > 0))

    def point(
        _: object, x: jax.Array, index: jax.Array, trial: jax.Array, tol: jax.Array
    ) -> jax.Array:
        def swarm(values: jax.Array) -> jax.Array:
            return values.at[:, trial].get(mode="promise_in_bounds", wrap_negative_indices=False)

        close = jnp.sum((swarm(positions) - x[None]) ** 2, axis=2) < tol[None] ** 2
        return lowest(swarm(heights), swarm(alive) & close | (indices(close) == index[None]))

    def follow(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        further = jnp.take_along_axis(carry[0], carry[0], axis=0, mode="promise_in_bounds")
        return further, jnp.any(further != carry[0])

    def join() -> tuple[jax.Array, jax.Array]:
        target = agents.map(point, queue, (positions, own, trials, reach), own, n_agents * dim)
        root, _ = jax.lax.while_loop(lambda carry: carry[1], follow, (target, jnp.bool_(True)))
        return jnp.zeros_like(masses).at[root, trials].add(masses), alive & (root == own)

    return jax.lax.cond(queue.size > 0, join, lambda: (masses, alive))
