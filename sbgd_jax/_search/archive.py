"""The best distinct points met so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._swarm.status import Status

# Points nearer than this in every coordinate, in units of the spread, are one minimum.
_SAME = 1e-3


class Archive(NamedTuple):
    """K points, best first. An empty place has height +inf."""

    points: jax.Array
    heights: jax.Array
    status: jax.Array  # Of the swarm that ended there.

    @property
    def size(self) -> jax.Array:
        """How many places are taken."""
        return jnp.sum(self.heights < jnp.inf, dtype=jnp.int32)


def empty(size: int, point: jax.Array, height_dtype: jnp.dtype) -> Archive:
    """An archive whose empty places hold a point that is safe to evaluate."""
    return Archive(
        jnp.broadcast_to(point, (size, len(point))),
        jnp.full(size, jnp.inf, height_dtype),
        jnp.full(size, Status.NOT_FINITE, jnp.int32),
    )


def _ranked(archive: Archive) -> Archive:
    order = jnp.argsort(archive.heights, stable=True)
    return jax.tree.map(lambda leaf: leaf[order], archive)


def without(archive: Archive, unwanted: jax.Array) -> Archive:
    """The archive with some places emptied."""
    return _ranked(archive._replace(heights=jnp.where(unwanted, jnp.inf, archive.heights)))


def admit(archive: Archive, new: Archive) -> Archive:
    """The best of both, with one point for each minimum. On a tie the new point wins."""
    both = _ranked(jax.tree.map(lambda *leaves: jnp.concatenate(leaves), new, archive))
    near = jax.lax.map(lambda x: jnp.max(jnp.abs(both.points - x[None]), axis=1), both.points)
    repeats = jnp.any(jnp.tril(near < _SAME, -1), axis=1)
    return jax.tree.map(lambda leaf: leaf[: len(archive.heights)], without(both, repeats))
