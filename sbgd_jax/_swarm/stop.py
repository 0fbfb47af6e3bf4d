"""Step 5: when a trial ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._swarm.methods import Method, Multistart
from sbgd_jax._swarm.state import Swarm, best, running
from sbgd_jax._swarm.status import Status, first_that_holds


class Limits(NamedTuple):
    """The ends that the caller sets. One that is None costs nothing."""

    max_steps: Any
    max_evals: Any = None
    patience: Any = None
    target: Any = None


def status_of(swarm: Swarm, limits: Limits, height: jax.Array, rests: jax.Array) -> jax.Array:
    """[B], the status of trials with this best height; one that has ended keeps its own."""
    cases = [(~(height < jnp.inf), Status.NOT_FINITE)]
    if limits.target is not None:
        cases.append((height <= limits.target[0], Status.TARGET))
    cases.append((rests, Status.CONVERGED))
    if limits.patience is not None:
        cases.append((swarm.stalled >= limits.patience[0], Status.PATIENCE))
    if limits.max_evals is not None:
        cases.append((swarm.nfev >= limits.max_evals[0], Status.MAX_EVALS))
    cases.append((swarm.nit >= limits.max_steps[0], Status.MAX_STEPS))
    return jnp.where(running(swarm), first_that_holds(cases, swarm.status), swarm.status)


def conclude(
    method: Method, limits: Limits, before: Swarm, after: Swarm, stepped: jax.Array
) -> Swarm:
    """Count the iteration, and end the trials that are done. `stepped` [N, B] took a step."""
    (old_x, old_height), (x, height) = best(before), best(after)
    moved = jnp.linalg.norm(x - old_x, axis=1)
    tol = jnp.asarray(method.tol_residual)
    # Where rounding swallows the descent demand, an agent can hop between equal heights for ever.
    descends = not isinstance(method, Multistart)
    if method.stop == "leader":
        rests = (moved < tol[0]) | (descends & (height >= old_height))
    else:
        far = jnp.linalg.norm(after.positions - before.positions, axis=2) >= tol
        hops = descends & (after.heights >= before.heights)
        rests = ~jnp.any(stepped & far & ~hops, axis=0)
    on = running(before)
    after = after.replace(
        nit=before.nit + on.astype(jnp.int32),
        moved=jnp.where(on, moved, before.moved),
        record=jnp.minimum(height, before.record),
        stalled=jnp.where(height < before.record, 0, before.stalled + on.astype(jnp.int32)),
    )
    return after.replace(status=status_of(after, limits, height, rests & (tol[0] > 0)))
