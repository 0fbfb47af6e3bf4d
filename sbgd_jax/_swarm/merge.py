"""Step 4: agents that meet become one."""

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._swarm.agents import Agents
from sbgd_jax._swarm.methods import SBGD
from sbgd_jax._swarm.state import lowest

_VIEWS = 3


def _may_merge(
    positions: jax.Array, heights: jax.Array, alive: jax.Array, reach: jax.Array
) -> jax.Array:
    """A cheap test that never misses an agent with a neighbour at or below its height.

    It compares all pairs in float32, along a few fixed directions only. They mix all coordinates,
    since bounds can pin any single one.
    """
    dim = positions.shape[2]
    if dim <= _VIEWS:
        views = [positions[..., axis] for axis in range(min(dim, 2))]
        sizes = [jnp.abs(view) for view in views]
    else:
        basis = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, _VIEWS)))[0]
        seen = jnp.matmul(positions, basis.astype(positions.dtype), precision="highest")
        views = [seen[..., axis] for axis in range(_VIEWS)]
        sizes = [dim**0.5 * jnp.linalg.norm(positions, axis=2)]
    rounding = 4 * np.finfo(np.float32).eps.item()
    radius = (reach + rounding * (reach + sum(sizes))).astype(jnp.float32)
    level = jnp.where(alive, heights, jnp.nan).astype(jnp.float32)
    views = [jnp.clip(view, -1e30, 1e30).astype(jnp.float32) for view in views]
    radius, level, views = jax.lax.optimization_barrier((radius, level, views))
    near = level[:, :, None] <= level[:, None, :]
    for view in views:
        near &= jnp.abs(view[:, :, None] - view[:, None, :]) <= radius[:, None, :]
    return jnp.sum(near, axis=1, dtype=jnp.int32) > 1


def merge(
    agents: Agents,
    method: SBGD,
    positions: jax.Array,
    heights: jax.Array,
    masses: jax.Array,
    alive: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The masses and the mask after each agent has joined the lowest one within reach."""
    n_trials, n_agents, dim = positions.shape
    if n_agents == 1:
        return masses, alive
    reach = jnp.asarray(method.tol_merge)
    own = jnp.broadcast_to(jnp.arange(n_agents, dtype=jnp.int32), alive.shape)
    rows = jnp.arange(n_trials, dtype=jnp.int32)[:, None]
    queue = agents.pack(_may_merge(positions, heights, alive, reach) & (reach > 0))

    def point(_: object, x: jax.Array, index: jax.Array, row: jax.Array, tol: jax.Array) -> jax.Array:
        distance = jnp.linalg.norm(positions[row] - x[:, None], axis=2)
        within = alive[row] & (distance < tol[:, None]) | (own[:1] == index[:, None])
        return lowest(jnp.broadcast_to(heights[row], within.shape), within)

    def follow(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        further = jnp.take_along_axis(carry[0], carry[0], axis=1, mode="promise_in_bounds")
        return further, jnp.any(further != carry[0])

    def join() -> tuple[jax.Array, jax.Array]:
        target = agents.map(point, queue, (positions, own, rows, reach), own, n_agents * dim)
        root, _ = jax.lax.while_loop(lambda carry: carry[1], follow, (target, jnp.bool_(True)))
        return jnp.zeros_like(masses).at[rows, root].add(masses), alive & (root == own)

    return jax.lax.cond(queue.size > 0, join, lambda: (masses, alive))
