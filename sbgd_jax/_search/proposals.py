"""Where the next swarms start. All random choices come from one draw of `Draws`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._search.archive import Archive

_SMALLEST_SCALE = 0.03  # Of a change round a known minimum, as a share of the spread.


class Region(NamedTuple):
    """The user's x0, and the box round it in which the search begins."""

    x0: jax.Array
    low: jax.Array
    high: jax.Array

    @property
    def reach(self) -> jax.Array:
        return self.high / 2 - self.low / 2

    @property
    def middle(self) -> jax.Array:
        return self.high / 2 + self.low / 2


class Draws(NamedTuple):
    """A round's random numbers, uniform in [0, 1)."""

    places: jax.Array  # [m, N, d]
    coins: jax.Array  # [m, N, d]
    choices: jax.Array  # [3, m, N]


def draws_of(key: jax.Array, n_swarms: int, n_agents: int, dim: int, dtype: jnp.dtype) -> Draws:
    """In one draw, since each further one would add a second of compilation."""
    numbers = jax.random.uniform(key, (n_swarms, n_agents, 2 * dim + 3), jnp.float32)
    numbers = jax.lax.optimization_barrier(numbers).astype(dtype)
    places, coins, choices = jnp.split(numbers, [dim, 2 * dim], axis=2)
    return Draws(places, coins, jnp.moveaxis(choices, 2, 0))


def scatter(draws: Draws, region: Region) -> jax.Array:
    """[m, N, d] starts, uniform in the region."""
    return region.middle[None, None] + region.reach[None, None] * (2 * draws.places - 1)


def cloud(
    draws: Draws, region: Region, archive: Archive, first: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The mean and widths of a cloud: across the region, or a smaller one round the best point."""
    coin, scale, _ = draws.choices[:, 0, 0]
    wide = first | (coin < 0.5)
    mean = jnp.where(
        wide, region.middle + region.reach * (draws.places[0, 0] - 0.5), archive.points[0]
    )
    return mean, region.reach * jnp.where(wide, 0.5, _SMALLEST_SCALE**scale)


def hop(draws: Draws, region: Region, archive: Archive) -> jax.Array:
    """[m, N, d] starts made from the good minima. Each swarm tries one of three kinds of change."""
    kind, scale = draws.choices[:2, :, :1, None]
    known = archive.size.astype(scale.dtype)
    best = archive.points[0][None, None]
    other = archive.points[(draws.choices[2] ** 2 * known).astype(jnp.int32)]  # Mostly good ones.
    jump = region.reach[None, None] * (2 * draws.places - 1)
    few = draws.coins <= jnp.maximum(
        jnp.min(draws.coins, axis=2, keepdims=True), 1 / len(region.x0)
    )
    crossed = jnp.where(draws.coins < 0.5, best, other)
    kicked = best + jnp.where(few, 2 * 0.2**scale * jump, 0)
    shaken = other[:, :1] + _SMALLEST_SCALE**scale * jump
    return jnp.where(kind < 1 / 3, crossed, jnp.where(kind < 2 / 3, kicked, shaken))
