"""Step 5: when a trial ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._swarm.state import Swarm, best
from sbgd_jax._swarm.status import Findings


class Limits(NamedTuple):
    """The ends that the caller sets. One that is None costs nothing."""

    max_steps: Any
    max_evals: Any = None
    patience: Any = None
    target: Any = None


def findings(swarm: Swarm, limits: Limits, height: jax.Array) -> Findings:
    """The limits that trials with this best height [B] have reached."""
    return Findings(
        not_finite=~(height < jnp.inf),
        target=limits.target is not None and height <= limits.target[0],
        patience=limits.patience is not None and swarm.stalled >= limits.patience[0],
        max_evals=limits.max_evals is not None and swarm.nfev >= limits.max_evals[0],
        max_steps=swarm.nit >= limits.max_steps[0],
    )


def rests(method: Any, before: Swarm, after: Swarm, stepped: jax.Array) -> jax.Array:
    """[B], whether an iteration meets the method's stop rule. `stepped` [N, B] took a step."""
    tol = jnp.asarray(method.tol_residual)
    # Where rounding swallows the descent demand, an agent can hop between equal heights for ever.
    if method.stop == "leader":
        still = (after.moved < tol[0]) | (method.descends & (best(after)[1] >= best(before)[1]))
    else:
        far = jnp.linalg.norm(after.positions - before.positions, axis=2) >= tol
        hops = method.descends & (after.heights >= before.heights)
        still = ~jnp.any(stepped & far & ~hops, axis=0)
    if method.may_speed_up(before):
        still &= after.moved <= before.moved
    return still & (tol[0] > 0)
