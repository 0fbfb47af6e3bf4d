"""Step 4: agents that meet become one."""

import jax
import jax.numpy as jnp

from sbgd_jax import _loops as loops
from sbgd_jax._swarm.agents import Agents
from sbgd_jax._swarm.state import Swarm, indices, lowest, running


def merge(agents: Agents, swarm: Swarm, reach: jax.Array) -> Swarm:
    """Each agent joins the lowest one within reach, which keeps its place and takes the mass."""
    n_agents, n_trials, dim = swarm.positions.shape
    if n_agents == 1:
        return swarm
    own, trials = indices(swarm.alive), jnp.arange(n_trials, dtype=jnp.int32)[None]
    crowded = agents.may_merge(swarm.positions, swarm.alive & running(swarm)[None], reach)
    crowded &= reach > 0

    def pick(
        _: object, x: jax.Array, index: jax.Array, trial: jax.Array, tol: jax.Array
    ) -> jax.Array:
        close = jnp.sum((swarm.positions[:, trial] - x[None]) ** 2, axis=1) < tol**2
        return lowest(
            swarm.heights[:, trial], swarm.alive[:, trial] & close | (indices(close) == index)
        )

    def follow(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        further = jnp.take_along_axis(carry[0], carry[0], axis=0, mode="promise_in_bounds")
        return further, jnp.any(further != carry[0])

    def join() -> tuple[jax.Array, jax.Array]:
        picks = agents.map(
            pick, crowded, (swarm.positions, own, trials, reach), own, n_agents * dim
        )
        root, _ = loops.while_loop(lambda carry: carry[1], follow, (picks, jnp.bool_(True)))

        # Not by a scatter, whose sum has no fixed order on a GPU.
        def gather(_: object, index: jax.Array, trial: jax.Array) -> jax.Array:
            return jnp.sum(jnp.where(root[:, trial] == index, swarm.masses[:, trial], 0))

        masses = agents.map(gather, crowded, (own, trials), swarm.masses, n_agents)
        return masses, swarm.alive & (root == own)

    masses, alive = loops.cond(jnp.any(crowded), join, lambda: (swarm.masses, swarm.alive))
    return swarm.replace(masses=masses, alive=alive)
