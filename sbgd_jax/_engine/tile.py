"""The objective on a tile of T agents. Its leaves have a leading axis of T, or of 1 if shared."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from sbgd_jax._swarm.objective import FlatObjective


# Without the barriers, XLA repeats the objective in each operation that reads its result.
def _fenced_value(value: Any, x: jax.Array) -> jax.Array:
    return jax.lax.optimization_barrier(value(x))


def _fenced_gradient(both: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    value, gradient = both(x)
    return value, jax.lax.optimization_barrier(gradient)


def _unshared(tile: FlatObjective) -> tuple[FlatObjective, Any]:
    value, both = (
        Partial(_fenced_value, tile.value),
        Partial(_fenced_gradient, tile.value_and_gradient),
    )
    tile = dataclasses.replace(tile, value=value, value_and_gradient=both)
    axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, tile)
    return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf, tile), axes


def each(function: Callable[..., Any], tile: FlatObjective, *rows: Any) -> Any:
    """`function(objective, *row)` for each agent; `rows` have leaves [T, ...] or [1, ...]."""
    objective, axes = _unshared(tile)
    size = max(map(len, jax.tree.leaves(rows)))
    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape[1:])), rows)
    return jax.vmap(function, (axes, *[0] * len(rows)))(objective, *rows)


def values(tile: FlatObjective, points: jax.Array) -> jax.Array:
    """[L, T] values at points [d, L, T]. With the agents last, a CPU vectorises over them."""
    objective, axes = _unshared(tile)
    across = jax.vmap(lambda objective, x: objective.value(x), (axes, 1))
    return jax.vmap(across, (None, 1))(objective, points)


def heights(tile: FlatObjective, points: jax.Array) -> jax.Array:
    """[T] heights at points [T, d]."""
    found = values(tile, points.T[:, None])[0]
    return jnp.where(jnp.isfinite(found), found, jnp.inf)
