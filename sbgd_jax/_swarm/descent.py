"""Step 3: each agent aims, and takes the first step size that descends enough."""

import jax
import jax.numpy as jnp

from sbgd_jax._swarm.agents import Agents
from sbgd_jax._swarm.line_search import Descent
from sbgd_jax._swarm.state import Swarm, counted, movers


def descend(agents: Agents, swarm: Swarm, how: Descent) -> tuple[Swarm, jax.Array]:
    """The moved swarm, and who stepped."""
    steps, box = movers(swarm), agents.box
    plan, found = agents.backtrack(swarm, steps, how)
    positions = swarm.positions - found.step[..., None] * plan.uphill
    if box is not None:
        positions = jnp.clip(positions, *box)
    swarm = swarm.replace(positions=positions, heights=found.height, memory=plan.memory)
    extra = 0 if plan.extra is None else plan.extra
    return counted(swarm, found.tries + extra, steps.astype(jnp.int32) + extra), steps
