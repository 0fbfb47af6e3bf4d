"""One iteration of any method for a block of trials, and the rules that stop them.

A trial rests when its best point (or, with `stop="swarm"`, every agent) has moved less than
`tol_residual`. Whether that point is a minimum is tested afterwards, in `ending.py`.
"""

from typing import Any

import jax
import jax.numpy as jnp

from sbgd_jax._arguments.checks import Limits
from sbgd_jax._results.status import Findings, decide
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._swarm.descent import Engine
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.state import best, movers, running, tally


def limits_reached(swarm: Swarm, limits: Limits, height: jax.Array) -> Findings:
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


def iterate(
    engine: Engine, method: Method, limits: Limits, before: Swarm, differences: int
) -> Swarm:
    """Advance the running trials. Each gradient counts as `differences` further values."""
    after, stepped = method.advance(engine, before)
    if differences:
        after = after.replace(nfev=tally(after.nfev, differences * (after.njev - before.njev)))
    on, (x, height) = running(before), best(after)
    moved, counts = jnp.linalg.norm(x - best(before)[0], axis=1), on
    if not method.descends:  # An iteration in which the optimizer waits is no sign of anything.
        counts &= (moved > 0) | ~jnp.any(movers(before) & ~stepped, axis=0)
    after = after.replace(
        nit=before.nit + on.astype(jnp.int32),
        moved=jnp.where(counts, moved, before.moved),
        record=jnp.minimum(height, before.record),
        stalled=jnp.where(height < before.record, 0, before.stalled + counts.astype(jnp.int32)),
    )
    at_rest = rests(method, before, after, stepped) & counts
    found = limits_reached(after, limits, height)._replace(converged=at_rest)
    return after.replace(status=jnp.where(on, decide(found), before.status))
