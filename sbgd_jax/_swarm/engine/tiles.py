"""The objective on a tile of T agents, and their line search on a ladder of L step sizes at once.

A tile's `JaxProblem` has leaves with a leading axis of T, or of 1 if the agents share them.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax.tree_util import Partial

from sbgd_jax._local.geometry import Box, clip
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime.chunks import in_chunks
from sbgd_jax._swarm.descent import Heading, Ray, Stepped, Work, landing, passes
from sbgd_jax._swarm.engine.rows import take
from sbgd_jax._swarm.engine.schedule import Sizes, evenly
from sbgd_jax._swarm.engine.task import of_trials, per_trial, shared
from sbgd_jax._swarm.state import unshared


# Without the barriers, XLA repeats the objective in each operation that reads its result.
def _fenced_value(value: Partial, x: jax.Array) -> jax.Array:
    return jax.lax.optimization_barrier(value(x))


def _fenced_gradient(both: Partial, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    value, gradient = both(x)
    return value, jax.lax.optimization_barrier(gradient)


def _fenced(tile: JaxProblem) -> JaxProblem:
    value = Partial(_fenced_value, tile.value)
    both = Partial(_fenced_gradient, tile.value_and_gradient)
    return dataclasses.replace(tile, value=value, value_and_gradient=both)


def over(function: Callable[..., ArrayTree], *rows: ArrayTree) -> ArrayTree:
    """`function(*row)` along the leading axis. A leaf of length 1 serves every row."""
    entries, axes = unshared(rows)
    return jax.vmap(function, axes, axis_size=max(map(len, jax.tree.leaves(rows))))(*entries)


def each(work: Work, tile: JaxProblem, *rows: ArrayTree) -> ArrayTree:
    """`work(objective, *row)` for each agent; `rows` have leaves [T, ...] or [1, ...]."""
    objective, axes = unshared(_fenced(tile))
    size = max(map(len, jax.tree.leaves(rows)))
    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape[1:])), rows)
    return jax.vmap(work, (axes, *[0] * len(rows)))(objective, *rows)


def values(tile: JaxProblem, points: jax.Array) -> jax.Array:
    """[L, T] values at points [d, L, T]. With the agents last, a CPU vectorises over them."""
    objective, axes = unshared(_fenced(tile))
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


def at_all(work: Work, block: JaxProblem, *inputs: ArrayTree) -> ArrayTree:
    """`work(objective, *entries)` for all [N, B] agents, with the objectives of the B trials."""
    return over(partial(over, work, _fenced(block)), *inputs)


@dataclasses.dataclass(frozen=True)
class BlockEngine:
    """What the packed and the dense `Engine` have in common. Both serve a block of `trials` [B]."""

    objective: JaxProblem
    trials: jax.Array
    n_trials: int
    sizes: Sizes

    def map_trials(self, work: Work, inputs: ArrayTree) -> ArrayTree:
        def some(rows: jax.Array) -> ArrayTree:
            tile = of_trials(self.objective, take(self.trials, rows), self.n_trials)
            entries = of_trials(inputs, rows, count)
            if len(rows) > 1:
                return each(work, tile, *entries)
            return shared(work(*jax.tree.map(lambda leaf: leaf[0], (tile, *entries))))

        count = len(self.trials)
        return in_chunks(some, count, evenly(count, self.sizes.loops_at_once))

    def stepped(self, swarm: Swarm, heading: Heading, found: Accepted) -> Stepped:
        """The agents at the ends of the steps that their searches have found."""
        positions = swarm.positions - found.step[..., None] * heading.uphill
        positions = clip(per_trial(self.objective.box, self.trials, self.n_trials), positions)
        return Stepped(positions, found.height, found.tries, heading.extra, heading.memory)
