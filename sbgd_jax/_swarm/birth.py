"""A swarm before its first step."""

import jax
import jax.numpy as jnp

from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.objective import FlatObjective
from sbgd_jax._swarm.state import STATE_VERSION, Swarm
from sbgd_jax._swarm.status import Status


def new_swarm(
    method: Method, objective: FlatObjective, positions: jax.Array, key: jax.Array | None
) -> Swarm:
    """One trial's swarm at positions [N, d], with its heights still to be evaluated."""
    n_agents = len(positions)
    positions = jax.vmap(objective.project)(positions)
    memory = method.memory(objective, positions)
    if method.is_random:
        assert key is not None
        memory["key"] = jax.random.bits(key, (n_agents, 2), jnp.uint32)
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
