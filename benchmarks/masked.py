"""The baseline that one would write first: one masked swarm, under a plain `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import sbgd_jax as sbgd


def run(fun: Callable[[jax.Array], jax.Array], method: sbgd.SBGD, starts: jax.Array) -> jax.Array:
    """The ends [m, d] from starts [m, N, d]: deferred elimination, and the leader's stop rule."""
    agents = jnp.arange(starts.shape[1])

    def lowest(heights: jax.Array, among: jax.Array) -> jax.Array:
        return jnp.argmin(jnp.where(among, heights, jnp.inf))

    def descend(x: jax.Array, height: jax.Array, weight: jax.Array, live: jax.Array) -> Any:
        gradient = jax.grad(fun)(x)
        demand = method.descent * weight * (gradient @ gradient)

        def fails(carry: Any) -> jax.Array:
            step, value = carry
            return live & ~(value <= height - step * demand) & (step > 1e-30)

        def shrink(carry: Any) -> Any:
            step = carry[0] * method.shrink
            return step, fun(x - step * gradient)

        first = jnp.asarray(method.initial_step, x.dtype)
        step, value = jax.lax.while_loop(fails, shrink, (first, fun(x - first * gradient)))
        moves = live & (value <= height - step * demand)
        return jnp.where(moves, x - step * gradient, x), jnp.where(moves, value, height)

    def iterate(state: Any) -> Any:
        x, heights, masses, alive, nit, running = state
        leader = lowest(heights, alive)
        low, high = heights[leader], jnp.max(jnp.where(alive, heights, -jnp.inf))
        eta = jnp.where(alive & (high > low), (heights - low) / (high - low), 0)
        alive &= (agents == leader) | (masses >= method.tol_mass / alive.sum())
        kept = jnp.where(alive, masses - eta**method.p * masses, 0)
        masses = kept.at[leader].add(jnp.sum(masses - kept))
        weights = (masses / masses.max()) ** method.q
        new_x, heights = jax.vmap(descend)(x, heights, weights, alive & running)

        close = jnp.sum((new_x[:, None] - new_x[None]) ** 2, axis=2) < method.tol_merge**2
        root = jnp.where(alive, jax.vmap(lowest, (None, 0))(heights, close & alive), agents)
        root = jax.lax.fori_loop(0, len(agents).bit_length(), lambda _, root: root[root], root)
        masses, alive = jnp.zeros_like(masses).at[root].add(masses), alive & (root == agents)
        moved = jnp.linalg.norm(new_x[lowest(heights, alive)] - x[leader])
        return new_x, heights, masses, alive, nit + 1, (moved >= method.tol_residual) & (nit < 999)

    def trial(x: jax.Array) -> jax.Array:
        masses, alive = jnp.full(len(x), 1 / len(x), x.dtype), jnp.ones(len(x), bool)
        state = x, jax.vmap(fun)(x), masses, alive, 0, True
        x, heights, _, alive, *_ = jax.lax.while_loop(lambda state: state[-1], iterate, state)
        return x[lowest(heights, alive)]

    return jax.vmap(trial)(starts)
