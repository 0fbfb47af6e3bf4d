"""Step 3: each agent takes the first step size that descends enough."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._swarm.agents import Agents, Queue
from sbgd_jax._swarm.direction import Plan
from sbgd_jax._swarm.methods import SBGD, BacktrackingGD
from sbgd_jax._swarm.objective import Objective

# A search gives up at this share of initial_step, or after this many tries.
SMALLEST_STEP = 1e-30
MOST_TRIES = 10_000


class Found(NamedTuple):
    """The accepted step (0 if there is none), the height there, and the values it took."""

    step: jax.Array
    height: jax.Array
    tries: jax.Array


def _rung(
    objective: Objective,
    x: jax.Array,  # [T, d]
    height: jax.Array,  # [T]
    demand: jax.Array,  # [T]
    uphill: jax.Array,  # [T, d]
    gradient: jax.Array | None,  # [T, d]
    steps: jax.Array,  # [T or 1, L]
    tried: jax.Array,  # [T or 1]
    limit: jax.Array,  # [T or 1]
) -> tuple[Found, jax.Array]:
    """Try L consecutive step sizes at once for a tile of agents."""

    def columns(rows: jax.Array) -> jax.Array:
        return rows.T[:, None, :]

    ladder = steps.shape[1]
    origin, uphill = jax.lax.optimization_barrier((columns(x), columns(uphill)))
    points = origin - steps.T[None] * uphill
    if objective.box is None:
        fall = steps.T * demand[None]
    else:
        points = jnp.clip(points, *map(columns, objective.box))
        gradient = uphill if gradient is None else columns(gradient)
        fall = demand[None] * jnp.maximum(jnp.sum(gradient * (origin - points), axis=0), 0)
    values = objective.values(points)
    passes = (values <= height[None] - fall.astype(values.dtype)) & (values > -jnp.inf)
    rungs = jnp.arange(ladder, dtype=jnp.int32)[:, None]
    first = jnp.min(jnp.where(passes, rungs, ladder), axis=0)
    accepted = (first < ladder) & (tried + first < limit)

    def at_first(table: jax.Array) -> jax.Array:
        return jnp.take_along_axis(table, first[None], axis=0, mode="clip")[0]

    found = Found(
        jnp.where(accepted, at_first(steps.T), 0),
        jnp.where(accepted, at_first(values), height),
        jnp.minimum(tried + first + 1, limit),
    )
    return found, accepted | (tried + ladder >= limit)


def backtrack(
    agents: Agents,
    method: SBGD | BacktrackingGD,
    queue: Queue,
    positions: jax.Array,
    heights: jax.Array,
    demand: jax.Array,
    plan: Plan,
) -> Found:
    """Search for all agents of the queue. The rest are left where they are.

    It is always the first passing size: on a non-convex function, bisection or a warm start would
    find another, and lose the long jumps.
    """
    shrink = jnp.asarray(method.shrink)
    limit = jnp.log(jnp.asarray(SMALLEST_STEP, shrink.dtype)) / jnp.log(shrink)
    limit = jnp.clip(jnp.nan_to_num(limit + 1), 1, MOST_TRIES).astype(jnp.int32)

    def climb(carry: tuple[jax.Array, Found, Queue]) -> Any:
        tried, found, queue = carry
        powers = (tried + jnp.arange(agents.ladder, dtype=jnp.int32)).astype(shrink.dtype)
        steps = jnp.asarray(method.initial_step)[..., None] * shrink[..., None] ** powers[None, None]
        rung = steps, tried[None, None], limit
        inputs = (positions, heights, demand, plan.uphill, plan.gradient, *rung)
        return tried + agents.ladder, *agents.sift(_rung, queue, inputs, found)

    nothing = Found(jnp.zeros_like(demand), heights, jnp.zeros(heights.shape, jnp.int32))
    return jax.lax.while_loop(lambda c: c[2].size > 0, climb, (jnp.int32(0), nothing, queue))[1]
