"""Taking back a state that a user kept, perhaps from a checkpoint."""

import jax
import jax.numpy as jnp

from sbgd_jax._front import checks
from sbgd_jax._front.points import Layout
from sbgd_jax._swarm.birth import new_swarm
from sbgd_jax._swarm.methods import Method, is_random
from sbgd_jax._swarm.objective import Objective
from sbgd_jax._swarm.state import STATE_VERSION, Swarm


def check_swarm(swarm: Swarm, axes: tuple[str, ...]) -> None:
    """Refuse a state of a later format, or with the wrong batch axes."""
    checks.require(
        lambda version: version <= STATE_VERSION,
        f"The state has format version {{:.0f}}, and this release reads up to {STATE_VERSION}. "
        "Upgrade sbgd-jax.",
        swarm.version,
    )
    if jnp.ndim(swarm.alive) != len(axes):
        raise ValueError(
            f"The state must have the axes [{', '.join(axes)}], but its mask has shape "
            f"{jnp.shape(swarm.alive)}. Use run or step for one swarm, run_trials for a batch."
        )


def flat_swarm(swarms: Swarm, layout: Layout, method: Method, objective: Objective) -> Swarm:
    """A batch of states in the engine's form, if they were made by a method of this kind."""
    swarms = swarms.replace(positions=layout.flatten(swarms.positions))
    key = jax.random.key(0) if is_random(method) else None
    wanted = jax.eval_shape(lambda x: new_swarm(method, objective, x, key), swarms.positions[0])
    if len({jax.tree.structure(wanted), jax.tree.structure(swarms)}) > 1:
        raise ValueError(
            "The state was made with another kind of method: pass the same method as to init, or "
            "start afresh from state.positions."
        )
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), swarms, wanted)
