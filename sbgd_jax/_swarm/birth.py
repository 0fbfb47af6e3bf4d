"""Agents coming to life: at the start of a run, and when the dead respawn."""

from typing import Any

import jax
import jax.numpy as jnp

from sbgd_jax._swarm.agents import Agents, Queue
from sbgd_jax._swarm.direction import fresh_optimizer_state, next_key
from sbgd_jax._swarm.methods import SBGD, Method
from sbgd_jax._swarm.objective import Objective
from sbgd_jax._swarm.state import STATE_VERSION, Swarm, best, count, lowest, tally
from sbgd_jax._swarm.status import Status


def new_swarm(
    method: Method, objective: Objective, positions: jax.Array, key: jax.Array | None
) -> Swarm:
    """One trial's swarm at positions [N, d], with its heights still to be measured."""
    n_agents = len(positions)
    positions = jax.vmap(objective.project)(positions)
    memory = jax.vmap(lambda x: fresh_optimizer_state(method, objective, x))(positions)
    if key is not None:
        memory["key"] = jax.random.bits(key, (n_agents, 2), jnp.uint32)
    if isinstance(method, SBGD) and method.respawn:
        finite = jnp.where(jnp.isfinite(positions), positions, jnp.nan)
        reach = (jnp.nanmax(finite, axis=0) - jnp.nanmin(finite, axis=0)) / 2
        memory["reach"] = jnp.broadcast_to(reach, positions.shape)
    return Swarm(
        positions=positions,
        heights=jnp.full(n_agents, jnp.inf, objective.height_dtype),
        masses=jnp.full(n_agents, 1 / n_agents, positions.dtype),
        alive=jnp.ones(n_agents, bool),
        memory=memory,
        status=jnp.int32(Status.RUNNING),
        nit=jnp.int32(0),
        nfev=jnp.int32(n_agents),
        njev=jnp.int32(0),
        moved=jnp.zeros((), positions.dtype),
        record=jnp.full((), jnp.inf, objective.height_dtype),
        stalled=jnp.int32(0),
        version=jnp.int32(STATE_VERSION),
    )


def measure(agents: Agents, swarm: Swarm, queue: Queue) -> Swarm:
    """Evaluate the heights of the listed agents."""
    heights = agents.map(
        Objective.heights,
        queue,
        (swarm.positions,),
        swarm.heights,
    )
    return swarm.replace(heights=heights)


def respawn(agents: Agents, method: SBGD, swarm: Swarm, dead: jax.Array) -> Swarm:
    """Redraw the `dead` round the leader, which hands each of them 1 / N of its mass."""

    def redraw(objective: Objective, centre: jax.Array, memory: dict[str, Any]) -> Any:
        key, kept = next_key(memory["key"])
        offset = jax.random.uniform(key, centre.shape, centre.dtype, -1, 1) * memory["reach"]
        x = objective.project(centre + offset)
        return x, {**memory, "key": kept, **fresh_optimizer_state(method, objective, x)}

    queue = agents.pack(dead)
    centres = jnp.broadcast_to(best(swarm)[0][None], swarm.positions.shape)
    positions, memory = agents.map(
        lambda objective, *rows: objective.each(redraw, *rows),
        queue,
        (centres, swarm.memory),
        (swarm.positions, swarm.memory),
    )
    leader = lowest(swarm.heights, swarm.alive), jnp.arange(dead.shape[1], dtype=jnp.int32)
    gifts = jnp.where(dead, swarm.masses[leader][None] / len(dead), 0)
    swarm = swarm.replace(
        positions=positions,
        memory=memory,
        masses=(swarm.masses + gifts).at[leader].add(-gifts.sum(axis=0)),
        alive=swarm.alive | dead,
        nfev=tally(swarm.nfev, count(dead)),
    )
    return measure(agents, swarm, queue)
