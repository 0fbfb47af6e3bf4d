"""The objective on a tile of T agents, and their line search on a ladder of L step sizes at once.

A tile's `JaxProblem` has leaves with a leading axis of T, or of 1 if the agents share them.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax.tree_util import Partial

from sbgd_jax._local.geometry import Box
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._swarm.descent import Heading, Ray, Work, landing, passes


# Without the barriers, XLA repeats the objective in each operation that reads its result.
def _fenced_value(value: Partial, x: jax.Array) -> jax.Array:
    return jax.lax.optimization_barrier(value(x))


def _fenced_gradient(both: Partial, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    value, gradient = both(x)
    return value, jax.lax.optimization_barrier(gradient)


def _unshared(tile: JaxProblem) -> tuple[JaxProblem, ArrayTree]:
    value = Partial(_fenced_value, tile.value)
    both = Partial(_fenced_gradient, tile.value_and_gradient)
    tile = dataclasses.replace(tile, value=value, value_and_gradient=both)
    axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, tile)
    return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf, tile), axes


def each(work: Work, tile: JaxProblem, *rows: ArrayTree) -> ArrayTree:
    """`work(objective, *row)` for each agent; `rows` have leaves [T, ...] or [1, ...]."""
    objective, axes = _unshared(tile)
    size = max(map(len, jax.tree.leaves(rows)))
    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape[1:])), rows)
    return jax.vmap(work, (axes, *[0] * len(rows)))(objective, *rows)


def values(tile: JaxProblem, points: jax.Array) -> jax.Array:
    """[L, T] values at points [d, L, T]. With the agents last, a CPU vectorises over them."""
    objective, axes = _unshared(tile)
    across = jax.vmap(lambda objective, x: objective.value(x), (axes, 1))
    return jax.vmap(across, (None, 1))(objective, points)


def heights(tile: JaxProblem, points: jax.Array) -> jax.Array:
    """[T] heights at points [T, d]."""
    found = values(tile, points.T[:, None])[0]
    return jnp.where(jnp.isfinite(found), found, jnp.inf)


class Accepted(NamedTuple):
    """The accepted step (0 if there is none), the height there, and the values that it took."""

    step: jax.Array
    height: jax.Array
    tries: jax.Array


def line_of(box: Box, x: jax.Array, height: jax.Array, demand: jax.Array, heading: Heading) -> Ray:
    """The rays of agents that ask for the share `demand` of their slopes."""
    demand = demand * heading.slope if box is None else demand
    return Ray(x, heading.uphill, heading.gradient, height, demand)


def try_ladder(
    tile: JaxProblem, line: Ray, steps: jax.Array, tried: jax.Array, most: jax.Array
) -> tuple[Accepted, jax.Array]:
    """Try consecutive step sizes [T, L] for a tile of agents, and say which agents are done."""
    ladder, steps = steps.shape[1], steps.T
    line, box = jax.tree.map(lambda rows: rows.T[..., None, :], (line, tile.box))
    origin, uphill = jax.lax.optimization_barrier((line.origin, line.uphill))
    line = line._replace(origin=origin, uphill=uphill)
    points = landing(line, box, steps)
    heights = values(tile, points)
    rungs = jnp.arange(ladder, dtype=jnp.int32)[:, None]
    rungs = jnp.where(passes(line, box, steps, points, heights), rungs, ladder)
    first = jax.lax.optimization_barrier(jnp.min(rungs, axis=0))
    accepted = (first < ladder) & (tried + first < most)

    def at_first(table: jax.Array) -> jax.Array:
        return jnp.take_along_axis(table, first[None], axis=0, mode="clip")[0]

    found = Accepted(
        jnp.where(accepted, at_first(steps), 0),
        jnp.where(accepted, at_first(heights), line.height[0]),
        jnp.minimum(tried + first + 1, most),
    )
    return found, accepted | (tried + ladder >= most)


def at_all(
    function: Callable[..., ArrayTree], block: JaxProblem, positions: jax.Array
) -> ArrayTree:
    """`function(objective, x)` at all positions [N, B, d], for the objective of B trials."""
    objective, axes = _unshared(block)
    return jax.vmap(jax.vmap(function, (axes, 0)), (None, 0))(objective, positions)
