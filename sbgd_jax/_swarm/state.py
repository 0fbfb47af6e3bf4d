"""Reading a block of swarms: who is running, who leads, and what they have counted."""

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from sbgd_jax._results.status import Status
from sbgd_jax._results.swarm import Swarm

AGENT_FIELDS = ("positions", "heights", "masses", "alive", "memory")
WHOLE = "swarm"  # The entry of `Swarm.memory` that has no axis of agents, if there is one.
_Ranked = tuple[jax.Array, jax.Array]  # A height, and the index of its agent.


def running(swarm: Swarm) -> jax.Array:
    """[B], the trials that have not ended."""
    return swarm.status == int(Status.RUNNING)


def movers(swarm: Swarm) -> jax.Array:
    """[N, B], the agents that can take a step."""
    return running(swarm)[None] & swarm.alive & (swarm.heights < jnp.inf)


def flip(swarm: Swarm) -> Swarm:
    """Swap the axes of agents and trials, from [B, N, ...] to [N, B, ...] or back."""
    agents, memory = {name: getattr(swarm, name) for name in AGENT_FIELDS}, swarm.memory or {}
    if WHOLE in memory:
        agents["memory"] = {**memory, WHOLE: None}
    swarm = swarm.replace(**jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), agents))
    return remembering(swarm, **memory[WHOLE]) if WHOLE in memory else swarm


def remembering(swarm: Swarm, **changes: ArrayTree) -> Swarm:
    """The swarm with some changes to the memory that it has as a whole."""
    return swarm.replace(memory={**swarm.memory, WHOLE: {**(swarm.memory[WHOLE] or {}), **changes}})


def unshared(tree: ArrayTree) -> tuple[ArrayTree, ArrayTree]:
    """The tree without its leading axes of length 1, and its `in_axes` for a `vmap`."""
    axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, tree)
    return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf, tree), axes


def indices(mask: jax.Array) -> jax.Array:
    """Each agent's index in its swarm, in the shape of the mask."""
    return jax.lax.broadcasted_iota(jnp.int32, mask.shape, 0)


def _lower(old: _Ranked, new: _Ranked) -> _Ranked:
    wins = (new[0] < old[0]) | ((new[0] == old[0]) & (new[1] < old[1]))
    return jax.lax.select(new[0] < old[0], new[0], old[0]), jax.lax.select(wins, new[1], old[1])


@jax.jit  # Called eagerly, `reduce` would compile every time.
def lowest(heights: jax.Array, among: jax.Array) -> jax.Array:
    """[B], the index of the least height `among` some agents; ties go to the lowest index."""
    last = np.int32(len(among) - 1)
    pairs = jnp.where(among, heights, jnp.inf), jnp.where(among, indices(among), last)
    return jax.lax.reduce(pairs, (np.array(np.inf, heights.dtype), last), _lower, (0,))[1]


def leading(swarm: Swarm) -> jax.Array:
    """[N, B], the mask of each trial's leader."""
    return indices(swarm.alive) == lowest(swarm.heights, swarm.alive)[None]


def pick(leaf: jax.Array, agents: jax.Array) -> jax.Array:
    """[B, ...], the entry of one agent in each trial."""
    agents = jnp.expand_dims(agents, (0, *range(2, leaf.ndim)))
    return jnp.take_along_axis(leaf, agents, 0, mode="promise_in_bounds")[0]


def best(swarm: Swarm) -> tuple[jax.Array, jax.Array]:
    """The best position [B, d] and height [B]. They are the leader's, unless they are kept."""
    if WHOLE in swarm.memory:
        return swarm.memory[WHOLE]["best_position"], swarm.memory[WHOLE]["best_height"]
    leader = lowest(swarm.heights, swarm.alive)
    return pick(swarm.positions, leader), pick(swarm.heights, leader)


def count(mask: jax.Array) -> jax.Array:
    """[B], the sum over each trial's agents."""
    return jnp.sum(mask, axis=0, dtype=jnp.int32)


def tally(total: jax.Array, more: jax.Array) -> jax.Array:
    """A sum of counts that saturates instead of wrapping round."""
    return total + jnp.minimum(more, jnp.iinfo(jnp.int32).max - total)


def counted(swarm: Swarm, values: jax.Array, gradients: jax.Array) -> Swarm:
    """The swarm, with each agent's evaluations added to its counts."""
    return swarm.replace(
        nfev=tally(swarm.nfev, count(values)), njev=tally(swarm.njev, count(gradients))
    )


def outward(positions: jax.Array) -> jax.Array:
    """[..., 2, d], the greatest -x and x of the agents. One reduction compiles sooner than two."""
    signs = np.array([-1, 1], positions.dtype).reshape(*[1] * (positions.ndim - 1), 2, 1)
    both = positions[..., None, :] * signs
    return jnp.max(jnp.where(jnp.isfinite(both), both, -jnp.inf), axis=0)
