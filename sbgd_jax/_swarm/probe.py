"""A check of each trial that came to rest: agents also rest where there is no minimum."""

from typing import Any

import jax
import jax.numpy as jnp

from sbgd_jax._swarm.agents import Agents
from sbgd_jax._swarm.objective import FlatObjective
from sbgd_jax._swarm.state import Swarm, best
from sbgd_jax._swarm.status import Findings

# A step is too short if one this many times longer would still descend at half the slope.
_TOO_SHORT = 1000
_FINDINGS = "unbounded", "bad_gradient", "bad_step", "precision"


def probe(
    objective: FlatObjective, x: jax.Array, tol: jax.Array, stride: jax.Array
) -> tuple[jax.Array, ...]:
    """The `_FINDINGS` from both sides of x. `stride` is the last move, or NaN to ignore it."""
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
    values = jax.vmap(objective.value)(points)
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
    return overflows, wrong_way | blind, on_slope, level


def examine(agents: Agents, method: Any, swarm: Swarm, found: Findings) -> Findings:
    """The findings, with those of a probe of each trial that rests. No position changes."""
    stride = swarm.moved
    if not method.descends:
        # Momentum makes agents pause on slopes, so only a stop at the start is suspect, or
        # one after a rejected step.
        stride = jnp.where((swarm.nit > 1) & (stride > 0), jnp.nan, stride)
    at_rest = (found.converged | found.patience)[None]
    inputs = (
        best(swarm)[0][None],
        jnp.broadcast_to(method.tol_residual, at_rest.shape),
        stride[None],
    )
    seen = agents.map(probe, jnp.any(at_rest), inputs, (at_rest,) * len(_FINDINGS))
    return found._replace(**{k: (v & at_rest)[0] for k, v in zip(_FINDINGS, seen, strict=True)})
