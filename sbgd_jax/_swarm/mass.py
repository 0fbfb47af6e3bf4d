"""Steps 1 and 2: mass flows to the lowest agent, and the lightest are eliminated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbgd_jax._swarm.agents import Agents
from sbgd_jax._swarm.state import Swarm, count, leading, lowest, pick, running


def curve(
    agents: Agents,
    share: jax.Array,
    power: ArrayLike,
    custom: Callable[[jax.Array], jax.Array] | None,
) -> jax.Array:
    """`share**power` for shares in [0, 1], or the user's function in its place."""
    if custom is None:
        return agents.power(share, power)
    value = jnp.asarray(jax.vmap(jax.vmap(custom))(share), share.dtype).reshape(share.shape)
    return jnp.clip(jnp.nan_to_num(value), 0, 1)


def relative_heights(swarm: Swarm) -> jax.Array:
    """The paper's eta. Infinite heights get 1 and stay out of the extremes."""
    heights, alive = swarm.heights, swarm.alive
    finite = alive & (heights < jnp.inf)
    low = pick(heights, lowest(heights, alive))[None]
    high = jnp.max(jnp.where(finite, heights, -jnp.inf), axis=0, keepdims=True)
    # Halved, since the difference of two finite heights could overflow.
    half, low, high = heights / 2, low / 2, high / 2
    between = jnp.where(half < high, jnp.minimum((half - low) / (high - low), 1), 1)
    return jnp.where(finite, jnp.where(half > low, between, 0), 1).astype(swarm.masses.dtype)


def exchange(swarm: Swarm, shed: jax.Array, elimination: str, tol_mass: ArrayLike) -> Swarm:
    """Each agent hands the leader the share `shed` of its mass, or all of it if it dies."""
    masses, alive, on = swarm.masses, swarm.alive, running(swarm)[None]
    leads = leading(swarm)
    kept = masses - shed * masses
    survives = alive
    if elimination != "none":
        tested = masses if elimination == "deferred" else kept
        threshold = tol_mass / count(alive)[None].astype(masses.dtype)
        survives = alive & (leads | (tested >= threshold))
    kept = jnp.where(survives & ~leads, kept, 0)
    freed = jnp.sum(jnp.where(alive, masses - kept, 0), axis=0, keepdims=True)
    masses = jnp.where(on, jnp.where(leads, freed, kept), masses)
    return swarm.replace(masses=masses, alive=jnp.where(on, survives, alive))


def relative(masses: jax.Array) -> jax.Array:
    """Each mass as a share of the heaviest."""
    return masses / jnp.max(masses, axis=0, keepdims=True)
