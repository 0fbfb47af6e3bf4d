"""Section 4: dead agents come back to life round the leader."""

from typing import Any

import jax
import jax.numpy as jnp

from sbgd_jax._swarm.agents import Agents
from sbgd_jax._swarm.direction import Direction, next_key, optimizer_memory
from sbgd_jax._swarm.objective import FlatObjective
from sbgd_jax._swarm.state import Swarm, best, count, lowest, running, tally


def reach(positions: jax.Array) -> jax.Array:
    """Half the width of one swarm's starts [N, d], for each agent to keep."""
    finite = jnp.where(jnp.isfinite(positions), positions, jnp.nan)
    width = jnp.nanmax(finite, axis=0) - jnp.nanmin(finite, axis=0)
    return jnp.broadcast_to(width / 2, positions.shape)


def respawn(agents: Agents, swarm: Swarm, direction: Direction) -> Swarm:
    """Redraw the dead round the leader, which hands each of them 1 / N of its mass."""

    def redraw(objective: FlatObjective, centre: jax.Array, memory: dict[str, Any]) -> Any:
        key, kept = next_key(memory["key"])
        offset = jax.random.uniform(key, centre.shape, centre.dtype, -1, 1) * memory["reach"]
        x = objective.project(centre + offset)
        return x, {**memory, "key": kept, **optimizer_memory(direction, objective, x)}

    dead = running(swarm)[None] & ~swarm.alive
    centres = jnp.broadcast_to(best(swarm)[0][None], swarm.positions.shape)
    positions, memory = agents.map(
        redraw,
        dead,
        (centres, swarm.memory),
        (swarm.positions, swarm.memory),
    )
    leader = lowest(swarm.heights, swarm.alive), jnp.arange(dead.shape[1], dtype=jnp.int32)
    gifts = jnp.where(dead, swarm.masses[leader][None] / len(dead), 0)
    return swarm.replace(
        positions=positions,
        heights=agents.heights(positions, dead, swarm.heights),
        memory=memory,
        masses=(swarm.masses + gifts).at[leader].add(-gifts.sum(axis=0)),
        alive=swarm.alive | dead,
        nfev=tally(swarm.nfev, count(dead)),
    )
