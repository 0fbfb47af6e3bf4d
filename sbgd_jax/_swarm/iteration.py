"""One iteration of any method, for a block of trials."""

from typing import Any

import jax
import jax.numpy as jnp

from sbgd_jax._swarm import mass
from sbgd_jax._swarm.agents import Agents
from sbgd_jax._swarm.birth import respawn
from sbgd_jax._swarm.direction import optax_update
from sbgd_jax._swarm.line_search import search
from sbgd_jax._swarm.merge import merge
from sbgd_jax._swarm.methods import SBGD, BacktrackingGD, Method, Multistart
from sbgd_jax._swarm.objective import Box, Objective
from sbgd_jax._swarm.state import Swarm, count, running, tally
from sbgd_jax._swarm.stop import Limits, conclude


def iterate(agents: Agents, method: Method, limits: Limits, box: Box, swarm: Swarm) -> Swarm:
    """Advance the trials that are running, and leave the others as they are."""
    before = swarm
    on = running(swarm)[None]
    if isinstance(method, SBGD):
        masses, alive = mass.exchange(method, swarm.heights, swarm.masses, swarm.alive)
        swarm = swarm.replace(
            masses=jnp.where(on, masses, swarm.masses), alive=jnp.where(on, alive, swarm.alive)
        )

    steps = on & swarm.alive & (swarm.heights < jnp.inf)
    if isinstance(method, Multistart):
        swarm = _optax_step(agents, method, swarm, steps)
    else:
        swarm = _backtracking_step(agents, method, box, swarm, steps)

    if isinstance(method, SBGD):
        masses, alive = merge(
            agents, method, swarm.positions, swarm.heights, swarm.masses, swarm.alive & on
        )
        swarm = swarm.replace(masses=masses, alive=jnp.where(on, alive, swarm.alive))
        if method.respawn:
            swarm = respawn(agents, method, swarm, on & ~swarm.alive)
    return conclude(method, limits, before, swarm, steps)


def _counted(swarm: Swarm, values: jax.Array, gradients: jax.Array) -> Swarm:
    return swarm.replace(
        nfev=tally(swarm.nfev, count(values)), njev=tally(swarm.njev, count(gradients))
    )


def _backtracking_step(
    agents: Agents, method: SBGD | BacktrackingGD, box: Box, swarm: Swarm, steps: jax.Array
) -> Swarm:
    relative_mass = weight = jnp.ones_like(swarm.masses)
    if isinstance(method, SBGD):
        relative_mass = mass.relative(swarm.masses)
        weight = mass.step_weight(method, relative_mass)

    plan, found = search(agents, method, box is not None, swarm, steps, relative_mass, weight)
    positions = swarm.positions - found.step[..., None] * plan.uphill
    if box is not None:
        positions = jnp.clip(positions, *box)
    swarm = swarm.replace(positions=positions, heights=found.height, memory=plan.memory)
    extra = 0 if plan.extra is None else plan.extra
    return _counted(swarm, found.tries + extra, steps.astype(jnp.int32) + extra)


def _optax_step(agents: Agents, method: Multistart, swarm: Swarm, steps: jax.Array) -> Swarm:
    def move(
        objective: Objective, x: jax.Array, height: jax.Array, scale: jax.Array, state: Any
    ) -> tuple[jax.Array, Any, jax.Array]:
        update, new_state, extra = optax_update(
            method.optimizer, objective, x, height, objective.gradient(x), state
        )
        usable = jnp.all(jnp.isfinite(update))
        return jnp.where(usable, objective.project(x + scale * update), x), new_state, extra

    def move_tile(objective: Objective, x: jax.Array, height: jax.Array, *rest: Any) -> Any:
        new_x, state, extra = objective.each(move, x, height, *rest)
        new_height = objective.heights(new_x)
        # As in the line search, a step to a non-finite value is rejected.
        taken = new_height < jnp.inf
        new_x, new_height = (
            jnp.where(taken[:, None], new_x, x),
            jnp.where(taken, new_height, height),
        )
        return new_x, new_height, state, extra

    state = swarm.memory["optimizer"]
    scale = jnp.broadcast_to(method.step_scale, steps.shape)
    positions, heights, state, extra = agents.map(
        move_tile,
        agents.pack(steps),
        (swarm.positions, swarm.heights, scale, state),
        (swarm.positions, swarm.heights, state, jnp.zeros(steps.shape, jnp.int32)),
    )
    swarm = swarm.replace(positions=positions, heights=heights, memory={"optimizer": state})
    evaluations = steps.astype(jnp.int32) + extra
    return _counted(swarm, evaluations, evaluations)
