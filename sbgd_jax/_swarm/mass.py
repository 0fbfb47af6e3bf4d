"""Steps 1 and 2: mass flows to the lowest agent, and the lightest are eliminated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbgd_jax._swarm.methods import SBGD
from sbgd_jax._swarm.state import count, indices, lowest


def _curve(
    share: jax.Array, power: ArrayLike, custom: Callable[[jax.Array], jax.Array] | None
) -> jax.Array:
    """`share**power` for shares in [0, 1], or the user's function in its place."""
    if custom is not None:
        value = jnp.asarray(jax.vmap(jax.vmap(custom))(share), share.dtype).reshape(share.shape)
        return jnp.clip(jnp.nan_to_num(value), 0, 1)

    # A general power costs more than all the rest of the exchange, and pow is not vectorised.
    common = (power == 1) | (power == 2)

    def product() -> jax.Array:
        return jnp.where(power == 1, share, share * share)

    def general() -> jax.Array:
        return jnp.where(common, product(), jnp.exp(power * jnp.log(share)))

    return jax.lax.cond(jnp.all(common), product, general)


def _relative_heights(heights: jax.Array, alive: jax.Array) -> jax.Array:
    """The paper's eta. Infinite heights get 1 and stay out of the extremes."""
    finite = alive & (heights < jnp.inf)
    low = jnp.min(jnp.where(alive, heights, jnp.inf), axis=0, keepdims=True)
    high = jnp.max(jnp.where(finite, heights, -jnp.inf), axis=0, keepdims=True)
    # Halved, since the difference of two finite heights could overflow.
    half, low, high = heights / 2, low / 2, high / 2
    between = jnp.where(half < high, jnp.minimum((half - low) / (high - low), 1), 1)
    return jnp.where(finite, jnp.where(half > low, between, 0), 1)


def exchange(
    method: SBGD, heights: jax.Array, masses: jax.Array, alive: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The masses and the mask after shedding and elimination."""
    leads = indices(alive) == lowest(heights, alive)[None]
    eta = _relative_heights(heights, alive).astype(masses.dtype)
    shed = _curve(eta, method.p, method.mass_transition)
    kept = masses - shed * masses
    survives = alive
    if method.elimination != "none":
        tested = masses if method.elimination == "deferred" else kept
        threshold = method.tol_mass / count(alive)[None].astype(masses.dtype)
        survives = alive & (leads | (tested >= threshold))
    kept = jnp.where(survives & ~leads, kept, 0)
    freed = jnp.sum(jnp.where(alive, masses - kept, 0), axis=0, keepdims=True)
    return jnp.where(leads, freed, kept), survives


def relative(masses: jax.Array) -> jax.Array:
    """Each mass as a share of the heaviest."""
    return masses / jnp.max(masses, axis=0, keepdims=True)


def step_weight(method: SBGD, relative_mass: jax.Array) -> jax.Array:
    """The share of the descent demand that each agent has to meet."""
    return _curve(relative_mass, method.q, method.step_weight)
