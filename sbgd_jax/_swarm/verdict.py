"""A check of each trial that came to rest: agents also rest where there is no minimum."""

import jax
import jax.numpy as jnp

from sbgd_jax._swarm.agents import Agents, everyone
from sbgd_jax._swarm.methods import Method, Multistart
from sbgd_jax._swarm.objective import Objective
from sbgd_jax._swarm.state import Swarm, best
from sbgd_jax._swarm.status import Status, first_that_holds, is_among

# A step is too short if one this many times longer would still descend at half the slope.
_TOO_SHORT = 1000


def _judge(
    objective: Objective, x: jax.Array, status: jax.Array, tol: jax.Array, stride: jax.Array
) -> jax.Array:
    """Probe the objective on both sides of x. `stride` is the last move, or NaN to ignore it."""
    eps = jnp.finfo(x.dtype).eps.item()
    gradient = objective.gradient(x)
    usable = jnp.all(jnp.isfinite(gradient))
    heading = jnp.where(usable, gradient, 1)
    largest = jnp.max(jnp.abs(heading))
    heading /= jnp.where(largest > 0, largest, 1)
    heading /= jnp.maximum(jnp.linalg.norm(heading), 1)

    near = eps ** (1 / 3) * jnp.maximum(jnp.max(jnp.abs(x)), 1)
    far = jnp.fmax(jnp.maximum(near, 2 * tol), _TOO_SHORT * stride)
    offsets = jnp.stack([0 * near, near, -near, far, tol, -tol])
    points = jax.vmap(lambda offset: objective.project(x - offset * heading))(offsets)
    values = jax.lax.optimization_barrier(jax.vmap(objective.value)(points))
    height = values[0]
    _, ahead, behind, beyond, *close = (height - values).astype(x.dtype)  # How far F falls.
    promised = (x[None] - points) @ gradient
    noise = eps * jnp.abs(height).astype(x.dtype)

    mirrored = (behind > 8 * noise) & (-ahead > behind / 2) & (-ahead < 2 * behind)
    wrong_way = mirrored & (behind > promised[1] / 100)
    blind = ~usable & (jnp.fmax(ahead, behind) > 8 * noise)
    on_slope = (beyond > jnp.maximum(promised[3] / 2, 8 * noise)) & ~jnp.isnan(stride)
    overflows = (height < 0) & ~jnp.isnan(gradient).any() & jnp.isinf(gradient @ gradient)
    overflows |= height < -jnp.sqrt(jnp.finfo(height.dtype).max)
    level = jnp.all(jnp.abs(jnp.stack(close)) <= noise) & (largest > 0) & usable
    return first_that_holds(
        [
            (overflows, Status.UNBOUNDED),
            (wrong_way | blind, Status.BAD_GRADIENT),
            (on_slope, Status.BAD_STEP),
            (level, Status.PRECISION),
        ],
        status,
    )


def review(agents: Agents, method: Method, swarm: Swarm) -> Swarm:
    """Correct the status of trials that stopped for the wrong reason. No position changes."""
    stride = swarm.moved
    if isinstance(method, Multistart):
        # Momentum makes agents pause on slopes, so only a stop at the start is suspect, or
        # one after a rejected step.
        stride = jnp.where((swarm.nit > 1) & (stride > 0), jnp.nan, stride)
    status = swarm.status[None]
    tol = jnp.broadcast_to(method.tol_residual, status.shape)
    at_rest = is_among(status, (Status.CONVERGED, Status.PATIENCE))
    verdict = agents.map(
        lambda objective, *rows: objective.each(_judge, *rows),
        everyone(status.size, unless=~jnp.any(at_rest)),
        (best(swarm)[0][None], status, tol, stride[None]),
        status,
    )
    return swarm.replace(status=jnp.where(at_rest, verdict, status)[0])
