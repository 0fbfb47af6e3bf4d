"""Step 3: each agent takes the first step size that descends enough."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._swarm.agents import Agents, Queue
from sbgd_jax._swarm.direction import Plan, aim, blank_plan
from sbgd_jax._swarm.methods import SBGD, BacktrackingGD
from sbgd_jax._swarm.objective import Objective
from sbgd_jax._swarm.state import Swarm

# A search gives up at this share of initial_step, or after this many tries.
_SMALLEST_STEP = 1e-30
_MOST_TRIES = 10_000


class Found(NamedTuple):
    """The accepted step (0 if there is none), the height there, and the values that it took."""

    step: jax.Array
    height: jax.Array
    tries: jax.Array


class _Line(NamedTuple):
    """Where an agent searches, and what it asks for."""

    origin: jax.Array
    height: jax.Array
    uphill: jax.Array
    gradient: jax.Array | None
    demand: jax.Array  # The least fall per unit of step; in a box, per unit of g . (x - x_new).


def _try(
    objective: Objective, line: _Line, steps: jax.Array, tried: jax.Array, limit: jax.Array
) -> tuple[Found, jax.Array]:
    """Try consecutive step sizes [T, L] at once for a tile of agents, and say which are done."""

    def columns(rows: jax.Array) -> jax.Array:
        return rows.T[:, None, :]

    ladder = steps.shape[1]
    origin, uphill = jax.lax.optimization_barrier((columns(line.origin), columns(line.uphill)))
    points = origin - steps.T[None] * uphill
    length = steps.T
    if objective.box is not None:
        points = jnp.clip(points, *map(columns, objective.box))
        gradient = uphill if line.gradient is None else columns(line.gradient)
        length = jnp.maximum(jnp.sum(gradient * (origin - points), axis=0), 0)
    values = objective.values(points)
    fall = (length * line.demand[None]).astype(values.dtype)
    passes = (values <= line.height[None] - fall) & (values > -jnp.inf)
    rungs = jnp.arange(ladder, dtype=jnp.int32)[:, None]
    first = jax.lax.optimization_barrier(jnp.min(jnp.where(passes, rungs, ladder), axis=0))
    accepted = (first < ladder) & (tried + first < limit)

    def at_first(table: jax.Array) -> jax.Array:
        return jnp.take_along_axis(table, first[None], axis=0, mode="clip")[0]

    found = Found(
        jnp.where(accepted, at_first(steps.T), 0),
        jnp.where(accepted, at_first(values), line.height),
        jnp.minimum(tried + first + 1, limit),
    )
    return found, accepted | (tried + ladder >= limit)


def search(
    agents: Agents,
    method: SBGD | BacktrackingGD,
    bounded: bool,
    swarm: Swarm,
    searching: jax.Array,
    relative_mass: jax.Array,
    weight: jax.Array,
) -> tuple[Plan, Found]:
    """Aim and backtrack the `searching` agents. The others get a step of 0.

    It is always the first passing size: on a non-convex function, bisection or a warm start would
    find another, and lose the long jumps.
    """
    initial_step, shrink = jnp.asarray(method.initial_step), jnp.asarray(method.shrink)
    limit = jnp.log(jnp.asarray(_SMALLEST_STEP, shrink.dtype)) / jnp.log(shrink) + 1
    limit = jnp.clip(jnp.nan_to_num(limit), 1, _MOST_TRIES).astype(jnp.int32)
    share = weight * method.descent

    def line(x: jax.Array, height: jax.Array, share: jax.Array, plan: Plan) -> _Line:
        return _Line(
            x, height, plan.uphill, plan.gradient, share if bounded else share * plan.slope
        )

    # Many light agents accept the longest step, so it is tried alone, along with the gradient.
    def begin(objective: Objective, agent: Any, share: jax.Array, step: jax.Array) -> Any:
        plan = objective.each(partial(aim, method), *agent)
        stays = ~jnp.isfinite(plan.slope)  # It has no usable gradient, but can still win.
        plan = plan._replace(uphill=jnp.where(stays[:, None], 0, plan.uphill))
        rung = step[:, None], jnp.int32(0), jnp.int32(1)
        found, _ = _try(objective, line(agent[0], agent[1], share, plan), *rung)
        return (plan, found), stays | (found.step > 0)

    def backtrack(carry: tuple[jax.Array, Found, Queue]) -> Any:
        tried, found, queue = carry
        powers = (tried + jnp.arange(agents.ladder, dtype=jnp.int32)).astype(shrink.dtype)
        steps = initial_step[..., None] * shrink[..., None] ** powers[None, None]
        inputs = line(swarm.positions, swarm.heights, share, plan), steps, tried[None, None], limit
        return tried + agents.ladder, *agents.sift(_try, queue, inputs, found, ladder=True)

    agent = swarm.positions, swarm.heights, relative_mass, swarm.memory
    nothing = Found(jnp.zeros_like(share), swarm.heights, jnp.zeros(share.shape, jnp.int32))
    blank = blank_plan(method, bounded, swarm), nothing
    (plan, found), queue = agents.sift(
        begin, agents.pack(searching), (agent, share, initial_step), blank
    )
    carry = jax.lax.while_loop(
        lambda carry: carry[2].size > 0, backtrack, (jnp.int32(1), found, queue)
    )
    return plan, carry[1]
